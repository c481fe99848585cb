"""What became of each member of a batch."""

from enum import IntEnum

from torch import Tensor

from torchcdm.errors import warn


class Status(IntEnum):
    """How a member's run ended. A member that fails has NaN results, and the others finish.

    A result's `.status` is a tensor of these numbers, (B,).

    >>> import torchcdm as cdm
    >>> path = cdm.FrameEvolution(lambda x: -x)([[1.0], [2.0]], [0.0, 1.0])
    >>> (path.status == Status.OK).tolist()
    [True, True]
    """

    OK = 0
    DIVERGED = 1
    """The state is not finite, or the step collapsed as it blew up."""
    STALLED = 2
    """The step collapsed for another reason, such as a singularity. Or the orbit grazed a jump,
    its events piled up, or it began to slide on several surfaces at once."""


class Stall(IntEnum):
    """Why a member stalled at a jump."""

    GRAZING = 1
    PILE_UP = 2
    SEVERAL_SURFACES = 3
    REFIRING = 4  # This one is the model's fault, and is raised.


STALL_REASONS = {
    Stall.GRAZING: "the orbit grazed a surface or came to rest on it, and such a grazing event "
    "has no saltation matrix",
    Stall.PILE_UP: "events piled up in finite time, as when a bouncing ball comes to rest",
    Stall.SEVERAL_SURFACES: "the orbit began sliding on several surfaces at once, where "
    "Filippov's rule gives no one motion",
}


_CAUSES = {
    Status.DIVERGED: "diverged: the state blew up, or left the domain of the field, of "
    "a table in it, or of its "
    "derivative (with a fixed step, try a smaller dt)",
    Status.STALLED: "stalled: the step size collapsed, as it does at a singularity or in a very "
    "stiff system (try method='stiff'), or at a jump by grazing, events that pile up, or sliding "
    "on several surfaces",
}


def warn_of_failures(status: Tensor, stalls: Tensor | None = None) -> None:
    """One warning for all the members that failed. `stalls` has the `Stall` of each, or 0."""
    stalls = 0 * status if stalls is None else stalls.reshape(status.shape)
    causes = {cause: (status == kind) & (stalls == 0) for kind, cause in _CAUSES.items()}
    causes |= {f"stalled: {reason}": stalls == kind for kind, reason in STALL_REASONS.items()}
    counts = {cause: int(members.sum()) for cause, members in causes.items()}
    found = [f"{count} of {status.numel()} {cause}" for cause, count in counts.items() if count]
    if found:
        warn(f"Some members have NaN results; see `.status`. {'. '.join(found)}.")
