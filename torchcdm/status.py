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
    """The step collapsed for another reason, such as a singularity or a sliding surface."""


_CAUSES = {
    Status.DIVERGED: "diverged: the state blew up, or left the domain of the field, of "
    "a table in it, or of its "
    "derivative (with a fixed step, try a smaller dt)",
    Status.STALLED: "stalled: the step size collapsed, as it does at a singularity, on a sliding "
    "surface or in a very stiff system",
}


def warn_of_failures(status: Tensor) -> None:
    """One warning for all the members that failed."""
    counts = {cause: int((status == kind).sum()) for kind, cause in _CAUSES.items()}
    found = [f"{count} of {status.numel()} {cause}" for cause, count in counts.items() if count]
    if found:
        warn(f"Some members have NaN results; see `.status`. {'. '.join(found)}.")
