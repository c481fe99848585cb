"""The derivative of the packed state, in forms that the backward pass can repeat."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchcdm.engines.eager.packing import Packing
from torchcdm.engines.eager.passage import Stride
from torchcdm.engines.eager.solvers import Derivative
from torchcdm.fields import Stability, System
from torchcdm.fields.replay import Call, Recorder, Replay

# In bytes. A larger constant is not copied: the backward pass refuses it if it has changed.
_LARGEST_COPY = 2**26

Repeat = Callable[[Sequence[Tensor]], Derivative]


def clocked(system: System, function: Callable[..., Tensor]) -> Derivative:
    """From `function(y, clock)`, or `function(y)` for a field that takes no clock."""
    if system.plan.clock is None:
        return lambda origin, since, y: function(y)
    return lambda origin, since, y: function(y, _clock(system, origin + since))


def _clock(system: System, t: Tensor | float) -> object:
    clock = system.clock(t)
    return clock if system.inputs is None else clock.contiguous()  # As it was when traced.


class Constants:
    """Keeps tensors as they are now, whatever the caller does to them before the backward pass."""

    def __init__(self) -> None:
        self._copies = WeakTensorKeyDictionary()

    def hold(self, tensor: Tensor) -> Tensor:
        """The tensor itself if it wants a gradient or is large, and otherwise a copy."""
        if tensor.requires_grad:
            return tensor
        copy = self._copies.get(tensor)
        if copy is None or _overwritten_by_numpy(tensor, copy):
            copy = _copy(tensor)
            if copy is not tensor:
                self._copies[tensor] = copy
        return copy


def _copy(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided:
        return tensor.clone()
    distinct = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    if distinct.nbytes > _LARGEST_COPY and not tensor.is_inference():
        return tensor
    return distinct.clone().expand(tensor.shape)


def _overwritten_by_numpy(tensor: Tensor, copy: Tensor) -> bool:
    """Writes by torch are seen as they happen, but not those to memory that NumPy shares."""
    shared = tensor.layout == torch.strided and not tensor.untyped_storage().resizable()
    return shared and not torch.allclose(tensor, copy, rtol=0, atol=0, equal_nan=True)


class SegmentRecord(ABC):
    """What the strides of one segment did with the field."""

    derivative: Derivative  # To take them with, under no_grad.

    @abstractmethod
    def note(self, stride: Stride | None) -> None:
        """After each attempt at a stride. None if it was rejected."""

    @abstractmethod
    def finish(self) -> tuple[list[Tensor], Repeat] | None:
        """The tensors used, and the derivative given stand-ins for them. None if there is none."""


class TracedSegment(SegmentRecord):
    """For a field whose one trace shows what every call does."""

    def __init__(self, system: System, replay: Replay, constants: Constants) -> None:
        self.derivative = clocked(system, replay.using(replay.constants))
        self._system, self._replay, self._constants = system, replay, constants
        self._strides: list[Stride] = []

    def note(self, stride: Stride | None) -> None:
        if stride is not None:
            self._strides.append(stride)

    def finish(self) -> tuple[list[Tensor], Repeat]:
        system, replay = self._system, self._replay
        tensors = [self._constants.hold(tensor) for tensor in replay.constants]
        if system.inputs is None:
            return tensors, lambda stand_ins: clocked(system, replay.using(stand_ins))
        first = round(self._strides[0].t)
        steps = sum(stride.steps for stride in self._strides)
        inputs = self._constants.hold(system.inputs[first : first + steps])

        def repeat(stand_ins: Sequence[Tensor]) -> Derivative:
            derivative = clocked(
                replace(system, inputs=stand_ins[-1]), replay.using(stand_ins[:-1])
            )
            return lambda origin, since, y: derivative(origin - first, since, y)

        return [*tensors, inputs], repeat


class RecordedSegment(SegmentRecord):
    """For any other field: each call of it is recorded."""

    def __init__(
        self, system: System, packing: Packing, recorder: Recorder, constants: Constants
    ) -> None:
        self.derivative = self._recorded_derivative
        self._system, self._packing = system, packing
        self._recorder, self._constants = recorder, constants
        self._attempted: list[tuple[Call | None, list[Tensor]]] = []
        self._accepted: list[tuple[Call | None, list[Tensor]]] = []

    def note(self, stride: Stride | None) -> None:
        attempted, self._attempted = self._attempted, []
        if stride is not None:
            used = range(len(attempted)) if stride.calls is None else stride.calls
            self._accepted += [attempted[index] for index in used]

    def finish(self) -> tuple[list[Tensor], Repeat] | None:
        tensors = {id(tensor): tensor for _, read in self._accepted for tensor in read}
        places = {identity: place for place, identity in enumerate(tensors)}
        calls = []
        for call, read in self._accepted:
            if call is None:
                return None
            calls.append((call, [places[id(tensor)] for tensor in read]))
        packing, route = self._packing, self._system.plan.route

        def repeat(stand_ins: Sequence[Tensor]) -> Derivative:
            remaining = iter(calls)

            def derivative(origin: float, since: Tensor | int, y: Tensor) -> Tensor:
                call, read = next(remaining)
                field = partial(call, [stand_ins[place] for place in read])
                return packing.derivative(lambda x: Stability(field, x, route, graph=True), y)

            return derivative

        return list(tensors.values()), repeat

    def _recorded_derivative(self, origin: float, since: Tensor | int, y: Tensor) -> Tensor:
        system, t = self._system, origin + since

        def field(x: Tensor) -> Tensor:
            clock = system.clock(t)
            value, call, read = self._recorder.record(partial(system.evaluate, clock), x)
            self._attempted.append((call, [self._constants.hold(tensor) for tensor in read]))
            return value

        return self._packing.derivative(
            lambda x: Stability(field, x, system.plan.route, graph=False), y
        )
