"""Fixed steps of a traced derivative on a GPU: several strides, with no wait among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.engines.eager.loops import Loop, Turn
from torchcdm.engines.eager.packing import Packing, Vectors, with_stand_ins
from torchcdm.engines.eager.solvers import stage_offsets
from torchcdm.fields import System
from torchcdm.fields.replay import Replay
from torchcdm.methods import Iteration, Method, Tableau

_STEP, _FACTORING = range(2)


def runs_in_segments(method: Method, device: torch.device) -> bool:
    """On the CPU a wait is free, so each stride is reviewed as it ends."""
    has_fixed_steps = isinstance(method, Tableau | Iteration) and not method.adaptive
    return has_fixed_steps and device.type != "cpu"


@dataclass(frozen=True)
class Segment:
    """So many steps of this signed length from t, with a factoring after each period."""

    t: float
    step: float
    steps: int
    period: int
    alive: Tensor | None  # None if every member is.

    def turns(self) -> list[Turn]:
        turns = []
        for taken in range(1, self.steps + 1):
            turns.append(Turn(_STEP, taken - 1))
            if taken % self.period == 0 or taken == self.steps:
                turns.append(Turn(_FACTORING, None))
        return turns


TakeSegment = Callable[[Vectors, Segment], tuple[Vectors, Tensor, Tensor]]


class Segments:
    """Takes them for one trace. `constants` are those of the replay, or copies of them."""

    def __init__(
        self, packing: Packing, method: Method, replay: Replay, constants: Sequence[Tensor]
    ) -> None:
        self._packing, self._method, self._constants = packing, method, constants
        self._function, self._form = replay.function, replay.form()

    def take(
        self, system: System, vectors: Vectors, segment: Segment
    ) -> tuple[Vectors, Tensor, Tensor]:
        """The end, the growth, and the worst distortion of each frame."""
        packing, (x, frame, coefficients) = self._packing, vectors
        bodies = _Bodies(packing, self._method, self._function, coefficients.shape[2])
        form = self._form, packing.n, packing.k, packing.task.turns, self._method, bodies.c
        loop = Loop((bodies.step, bodies.factoring), form, segment.turns())

        totals = x.new_zeros(len(x), bodies.growth_size + 1)
        carry = torch.cat([packing.pack(x, frame), coefficients.flatten(1), totals], 1)
        alive = x.new_zeros(0, dtype=torch.bool) if segment.alive is None else segment.alive
        shared = [x.new_full((), segment.step), alive, *(v.to(x.device) for v in self._constants)]
        y, coefficients, growth, distortion = bodies.parts(
            loop(carry, self._clocks(system, segment, x), shared)
        )
        x, frame, _ = packing.unpack(y)
        return Vectors(x, frame, coefficients), growth, distortion.detach()[:, 0]

    def _clocks(self, system: System, segment: Segment, x: Tensor) -> Tensor:
        """(steps, stages, ...): the field's first argument in each of its calls."""
        kind = system.plan.clock
        if system.inputs is not None:
            return system.inputs_during(round(segment.t), segment.steps)[:, None]
        if not isinstance(kind, torch.dtype):
            return x.new_zeros(segment.steps, 0)
        turns = torch.arange(segment.steps, dtype=torch.float64, device="cpu")[:, None]
        if not isinstance(self._method, Tableau):
            return (round(segment.t) + turns).to(kind).to(x.device)
        span = segment.step * segment.steps
        offsets = stage_offsets(self._method, segment.t, span, abs(segment.step), x.dtype)
        since = segment.step * (turns + turns.new_tensor(offsets) / abs(segment.step))
        return (segment.t + since).to(kind).to(x.device)


@dataclass(frozen=True)
class _Bodies:
    """The turns of the loop. It carries y, c columns of coefficients, the growth and a distortion.

    The shared tensors are the step's length, which members are alive, and the field's constants.
    """

    packing: Packing
    method: Method
    derivative: Callable[..., Tensor]  # Of the constants, y, and the clock if there is one.
    c: int

    @property
    def growth_size(self) -> int:
        return 2 * self.packing.k + self.c + self.packing.task.sums(self.packing.k)

    def parts(self, carry: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sizes = [self.packing.size, self.packing.k * self.c, self.growth_size, 1]
        y, coefficients, growth, distortion = carry.split(sizes, 1)
        return y, coefficients.unflatten(1, (self.packing.k, self.c)), growth, distortion

    def step(self, carry: Tensor, clocks: Tensor, shared: Sequence[Tensor]) -> Tensor:
        h, _, *constants = shared
        y, rest = carry[:, : self.packing.size].contiguous(), carry[:, self.packing.size :]

        def derivative(stage: int, point: Tensor) -> Tensor:
            return self.derivative(constants, point, *clocks[stage : stage + 1])

        if not isinstance(self.method, Tableau):
            return torch.cat([derivative(0, y), rest], 1)
        slopes: list[Tensor] = []
        for stage, row in enumerate(self.method.stages):
            slopes.append(derivative(stage, _added(y, h, row, slopes)))
        # The increment is summed apart, so that the state is rounded only once.
        increment = _added(torch.zeros_like(y), h, self.method.weights, slopes)
        return torch.cat([y + increment, rest], 1)

    def factoring(self, carry: Tensor, _: Tensor, shared: Sequence[Tensor]) -> Tensor:
        y, coefficients, total, worst = self.parts(carry)
        vectors, growth, distortion = self.packing.orthonormalise(y, coefficients)
        alive = shared[1] if shared[1].numel() else None
        x, frame, coefficients = with_stand_ins(vectors, alive)
        worst = torch.maximum(worst, distortion[:, None]).detach()
        parts = [self.packing.pack(x, frame), coefficients.flatten(1), total + growth, worst]
        return torch.cat(parts, 1)


def _added(total: Tensor, h: Tensor, weights: Sequence[float], slopes: list[Tensor]) -> Tensor:
    for weight, slope in zip(weights, slopes, strict=True):
        if weight:
            total = total.addcmul(slope, h, value=weight)
    return total
