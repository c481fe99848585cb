"""What the operations of one call say about a field: its switches, its angles, its round-off."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.fields.facts import Operations
from torchcdm.fields.probes import noise
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Tracer, storage, tensors_in

# These can jump though they return real numbers. Any operation that returns integers or truth
# values can too. A kink, as in relu, abs or clamp, has a continuous value.
_DISCONTINUOUS = {
    *("sign", "sgn", "copysign", "heaviside", "threshold", "hardshrink", "atan2", "angle"),
    *("floor", "ceil", "round", "trunc", "frac", "remainder", "fmod", "floor_divide"),
    *("threshold_backward", "leaky_relu_backward", "hardtanh_backward", "_prelu_kernel_backward"),
}
# Together these can make a jump too, as in x/|x|.
_MAGNITUDES = {"abs", "sqrt", "rsqrt", "linalg_vector_norm", "norm"}
_QUOTIENTS = {"div", "reciprocal", "rsqrt"}

# Each is one operation for a whole sequence, but its derivative has so many for every step.
_RECURRENT_LAYERS = {"mkldnn_rnn_layer", "_cudnn_rnn"}
_OPERATIONS_OF_A_CELL = 30

_KINKED = {
    *("relu", "leaky_relu", "_prelu_kernel", "hardtanh", "hardsigmoid", "hardswish", "softshrink"),
    *("abs", "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "max", "min", "amax", "amin"),
}

_CIRCULAR = {"sin", "cos", "tan"}
_MODULAR = {"remainder", "fmod"}

# Where terms are added, and may cancel.
_SUMS = {
    *("add", "sub", "rsub", "sum", "mean", "cumsum", "lerp", "addcmul", "addcdiv"),
    *("dot", "mv", "mm", "bmm", "addmv", "addmm", "baddbmm", "convolution", "_fft_r2c", "_fft_c2r"),
}
_ROUNDING_TRIALS = 3


@dataclass(frozen=True)
class Phases:
    """About the arguments of the periodic functions of the state, in one call."""

    turns: Tensor  # Their values in turns, in float64 on the CPU.
    coarsest: float  # The widest spacing of floats at any sine's argument, in radians.


def read_operations(system: System, t: float, x: Tensor, member: int = 0) -> Operations:
    """Of a call on one of the states x (B, n). No call is made if all are known to be alike."""
    return system.facts.operations or _read(system, t, x, member)[0]


def read_phases(system: System, t: float, x: Tensor, member: int) -> Phases:
    """Of a call on one of the states x (B, n)."""
    known = system.facts.operations
    if known is not None and not known.has_phases:
        return Phases(_joined([]), coarsest=0.0)
    return _read(system, t, x, member)[1]


def is_rough(system: System, t: float, x: Tensor) -> bool:
    """Whether the field may have a kink or a jump, in the state or in time, near these states."""
    if system.facts.is_rough is None:
        clock, state = system.clock(t), x.detach().clone()
        with _Reader([state, *tensors_in(clock)]) as reader:
            replace(system, watch=reader.watch).linearize(clock, state)
        system.facts.is_rough = reader.decides or bool(reader.names & (_DISCONTINUOUS | _KINKED))
    return system.facts.is_rough


def _read(system: System, t: float, x: Tensor, member: int) -> tuple[Operations, Phases]:
    rows = slice(None) if system.plan.size else slice(member, member + 1)
    system, state = system.select(rows), x[rows].detach().clone()
    with _Reader([state]) as reader:
        replace(system, watch=reader.watch).value(t, state)
    names = reader.names
    divides_by_magnitude = bool(names & _MAGNITUDES and names & _QUOTIENTS)
    operations = Operations(
        count=len(reader.results) + reader.hidden_count,
        size=sum(result.numel() for result in reader.results) // len(state),
        may_jump=reader.decides or divides_by_magnitude or bool(names & _DISCONTINUOUS),
        has_phases=bool(reader.phases),
        is_complex=any(result.is_complex() for result in reader.results),
        cuts_graph=bool(reader.watch.cuts),
    )
    if reader.shows_every_call and system.plan.clock is not int:  # Python can branch on an int.
        system.facts.operations = operations
    return operations, Phases(_joined(reader.phases), reader.coarsest_phase)


def _joined(phases: list[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *phases])


def rounding_error(system: System, t: float, x: Tensor) -> Tensor:
    """About how far round-off moves each value of the field at the states x, (B, n).

    It is set by the terms that are summed, which may be far larger than their sum. So the field
    is run again with every term moved in its last digit, as in stochastic arithmetic.
    """
    value = system.value(t, x)
    error = torch.zeros_like(value)
    for seed in range(_ROUNDING_TRIALS):
        state = x.detach().clone()
        with _Jitter([state], seed):
            moved = system.value(t, state)
        error = error.maximum((moved - value).abs().nan_to_num(0, 0))
    return error


def _name(func: OpOverload) -> str:
    return func.overloadpacket.__name__.removesuffix("_")


class _Reader(Tracer):
    def __init__(self, sources: list[Tensor]) -> None:
        super().__init__(sources)
        self.names: set[str] = set()
        self.phases: list[Tensor] = []
        self.coarsest_phase = 0.0
        self.hidden_count = 0
        self._discrete_result = False
        self._by_products: set[int] = set()

    @property
    def decides(self) -> bool:
        return self._discrete_result or any(self.is_live(v) for _, v in self.watch.exits)

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        name = "floor_divide" if kwargs.get("rounding_mode") else _name(func)
        self.names.add(name)
        tensors = list(tensors_in(args))
        if name in _RECURRENT_LAYERS:
            self.hidden_count += _OPERATIONS_OF_A_CELL * len(tensors[0])
        if name in _CIRCULAR:
            self._note_angle(tensors[0].real)
        elif name == "exp" and tensors[0].is_complex():
            self._note_angle(tensors[0].imag)
        elif name == "polar":
            self._note_angle(tensors[1])
        elif name in _MODULAR:
            self._note_phase(operator.truediv(args[0], args[1]))
        result = func(*args, **kwargs)
        self._note_integers(name, tensors, list(tensors_in(result)))
        return result

    def _note_integers(self, name: str, given: list[Tensor], made: list[Tensor]) -> None:
        """Integers that come beside real results, as the places of maxima do, count once read.

        Linear algebra reads its own pivots and status, which its values do not depend on.
        """
        integers = [part for part in made if not (part.is_floating_point() or part.is_complex())]
        self._by_products.update(map(storage, integers))
        if "linalg_" not in name:
            reads_integers = not self._by_products.isdisjoint(map(storage, given))
            self._discrete_result |= reads_integers or len(integers) == len(made)

    def _note_angle(self, radians: Tensor) -> None:
        if radians.is_floating_point() and radians.numel():
            spacing = torch.finfo(radians.dtype).eps * float(radians.detach().abs().max())
            self.coarsest_phase = max(self.coarsest_phase, spacing)
            self._note_phase(radians.detach().cpu().double() / math.tau)

    def _note_phase(self, turns: Tensor) -> None:
        self.phases.append(turns.detach().cpu().double().flatten())


class _Jitter(Tracer):
    def __init__(self, sources: list[Tensor], seed: int) -> None:
        super().__init__(sources)
        self._seed = seed

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        if _name(func) not in _SUMS:
            return func(*args, **kwargs)
        written = int(func._schema.is_mutable)
        return func(*args[:written], *map(self._moved, args[written:]), **kwargs)

    def _moved(self, term: object) -> object:
        if not (isinstance(term, Tensor) and term.is_floating_point() and self.is_live(term)):
            return term
        self._seed += _ROUNDING_TRIALS
        return term * (1 + torch.finfo(term.dtype).eps * noise(term, self._seed).sign())
