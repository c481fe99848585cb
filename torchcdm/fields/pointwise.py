"""Quantities at given states, which may be a batch or a whole trajectory."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.errors import checked_keywords, number, warn
from torchcdm.fields.binding import bind_flat
from torchcdm.fields.checks.memory import Memory
from torchcdm.fields.holding import PowerHold
from torchcdm.fields.kernels.tf32 import without_tf32
from torchcdm.fields.layout import as_tensor, read_state
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.stability import Stability
from torchcdm.fields.system import System, own_modes

_ROWS_AT_ONCE = 16384

Result = TypeVar("Result", bound=Tensor | tuple[Tensor, ...])


@dataclass(frozen=True)
class Sample:
    """States in flat batches that each share a time: one batch, if the field ignores time."""

    system: System
    batches: list[tuple[float, Tensor]]
    shape: tuple[int, ...]  # The leading axes of a result.
    stability: Stability | None = None  # At the only batch, if the field has been called on it.

    @classmethod
    def along(cls, system: System, times: list[float], x: Tensor, shape: Sequence[int]) -> "Sample":
        """From states (T, B, n) at these times."""
        if len(times) > 1 and not system.plan.size and system.autonomous(times[0], x[0]):
            parts = x.flatten(0, 1).split(max(_ROWS_AT_ONCE, x.shape[1]))
            return cls(system, [(times[0], part) for part in parts], tuple(shape))
        return cls(system, list(zip(times, x.unbind(), strict=True)), tuple(shape))

    @own_modes()
    def map(self, function: Callable[..., Result], *beside: Tensor) -> Result:
        """`function(stability, *beside)` at every state. `beside` has the leading axes `shape`.

        A member that is not finite gets NaN, and cannot reach the others' gradients.
        """
        x = self.batches[0][1]
        with without_tf32(x.device, self.system.wants_gradient(x)):
            return self._map(function, beside)

    def _map(self, function: Callable[..., Result], beside: Sequence[Tensor]) -> Result:
        sizes = [len(x) for _, x in self.batches]
        extras = [v.reshape(-1, *v.shape[len(self.shape) :]).split(sizes) for v in beside]
        masks = [x.isfinite().all(1) for _, x in self.batches]
        found: list[tuple[Tensor, ...]] = []
        stand_in = torch.ones_like(self.batches[0][1][0])
        for (t, x), finite, *rest in zip(self.batches, masks, *extras, strict=True):
            stand_in = x[finite.byte().argmax()].detach().where(finite.any(), stand_in)
            stability = self.system.stability(t, x.where(finite[:, None], stand_in))
            result = function(stability, *rest)
            found.append((result,) if isinstance(result, Tensor) else result)

        def join(pieces: Iterable[Tensor]) -> Tensor:
            whole = torch.cat(list(pieces))
            if whole.is_floating_point() or whole.is_complex():
                whole = whole.where(torch.cat(masks).view(-1, *[1] * (whole.ndim - 1)), torch.nan)
            return whole.reshape((*self.shape, *whole.shape[1:]))

        joined = tuple(map(join, zip(*found, strict=True)))
        return cast(Result, joined[0] if isinstance(result, Tensor) else joined)


@own_modes()
def sample(field: FieldLike, x: StateLike, t: ArrayLike = 0.0) -> Sample:
    """Check `field` near the states x. A 1-D `t` means that x has a leading axis of time."""
    return sample_with(field, x, t, memory=None, own_times=None, hold=PowerHold)


def sample_with(
    field: FieldLike,
    x: StateLike,
    t: ArrayLike,
    *,
    memory: Memory | None,
    own_times: Tensor | None,
    hold: type[PowerHold],
    for_a_run: bool = False,
) -> Sample:
    """`sample`, with the options of `bind_flat`. Call this inside `own_modes()`."""
    times, time_axis = _read_times(t)
    states, layout = read_state("x", x, field, leading=len(time_axis))
    if time_axis and len(states) != len(times):
        raise ValueError(
            f"a 1-D t gives the times of x's first axis, but t has {len(times)} entries and x "
            f"has {len(states)}."
        )
    unchecked = not memory
    starts = states[0] if time_axis else states
    system, first = bind_flat(
        field,
        starts,
        layout,
        times[0],
        memory=memory,
        own_times=own_times,
        hold=hold,
        for_a_run=for_a_run,
    )
    shape = (*time_axis, *([len(first)] if system.layout.batched else []))
    if time_axis:
        system.require_inputs(min(times), max(times) + 1)
        return Sample.along(system, times, states.expand(-1, len(first), -1), shape)
    if unchecked:
        _warn_if_uncoupled(system, times[0], first)
    return Sample(system, [(times[0], first)], shape)


def _read_times(t: ArrayLike) -> tuple[list[float], tuple[int, ...]]:
    """The times, and the shape that they came in."""
    if isinstance(t, float):
        return [number("t", t)], ()
    clock = as_tensor("t", t, torch.device("cpu"))
    if clock.ndim > 1 or clock.numel() == 0:
        raise ValueError(f"t must be a number or 1-D, but has shape {tuple(clock.shape)}.")
    return [number("t", value) for value in clock.reshape(-1).tolist()], tuple(clock.shape)


def _warn_if_uncoupled(system: System, t: float, x: Tensor) -> None:
    """A trajectory passed without its times looks like a batch of large, uncoupled states."""
    shape = system.layout.shapes[0]
    if system.layout.is_tuple or len(shape) < 2 or shape[0] < 2 or len(x) < 2:
        return
    probe, points = nearby(system, x, 2)
    width = system.n // shape[0]
    frame = noise(points, 0, 2)
    frame[:, width:, 0] = frame[:, :width, 1] = 0
    with torch.no_grad():
        response = probe.stability(t, points).apply(frame)
    if not (response[:, width:, 0].any() or response[:, :width, 1].any()):
        warn(
            f"x was read as a batch of {len(x)} states of shape {shape}, but the field does not "
            "couple the entries along x's second axis. If x is a trajectory, pass its times as t."
        )


@checked_keywords
def stability_matrix(field: FieldLike, x: StateLike, t: ArrayLike = 0.0) -> Tensor:
    """The Jacobian Aᵢⱼ = ∂fᵢ/∂xⱼ at each state, by autograd, checked against finite differences.

    A perturbation of a flow obeys δẋ = A δx, and one of a map δx ← A δx.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x: one state, a batch, or with a 1-D `t` a trajectory whose first axis is time.
        t: the time or step number of the states, or one for each entry of that first axis.

    Returns:
        (n, n) for one state of n numbers, (B, n, n) for a batch, and with a leading axis T for a
        trajectory. It carries gradients to x and to the field's weights.

    >>> stability_matrix(lambda x: x**2, [1.0, 3.0]).tolist()
    [[2.0, 0.0], [0.0, 6.0]]
    """
    return sample(field, x, t).map(Stability.matrix)


@checked_keywords
def entropy_flow(field: FieldLike, x: StateLike, t: ArrayLike = 0.0) -> Tensor:
    """The divergence Λ = Tr A = Σᵢ ∂fᵢ/∂xᵢ of a flow at each state.

    By Liouville's theorem it is the rate of change of log volume, and its mean over an ensemble
    is that of the Gibbs entropy. The trace is exact, and is found without holding a large A.

    Args:
        field: a function or module f(t, x) or f(x). A `Map` is refused.
        x: one state, a batch, or with a 1-D `t` a trajectory whose first axis is time.
        t: the time of the states, or one for each entry of that first axis.

    Returns:
        () for one state, (B,) for a batch, and with a leading axis T for a trajectory. It carries
        gradients to x and to the field's weights.

    >>> entropy_flow(lambda x: x**2, [1.0, 3.0]).item()
    8.0
    """
    points = sample(field, x, t)
    points.system.require_flow("entropy_flow")
    return points.map(Stability.trace)
