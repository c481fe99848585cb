"""Digests that tell one field from another, in any process.

A field is known by what it does to a state: its operations, and the exact value of each number
that they use, wherever that was kept. If it also decides things in Python, one call does not show
them all. It is then tried at many times and states, and the values in its reach are added.

Sweep folders hold these digests, so they must never change. They depend on the trial points, and
on every operation by which a `System` calls its field. `tests/io/formats/test_first_release.py`
holds them fixed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._pytree import tree_leaves

from torchcdm.analysis.sweeps.reach import PLAIN_TYPES, reachable_values
from torchcdm.fields import System
from torchcdm.fields.jumps import Places, Resets
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.tracing import Tracer, Untraceable, storage, tensors_in
from torchcdm.io.formats.digests import Cast, digest

# A field that decides things in Python is tried at so many times, spread over the run. Each has a
# state of its own too, twice as large as the one before.
_TRIAL_TIMES = 16


class FieldDigests(NamedTuple):
    calls: str  # Of the traced calls, and of a Map's inputs.
    reach: str | None  # Of the values that its code can reach, unless one call shows them all.


class _TracedCall(NamedTuple):
    digest: str
    complete: bool  # Whether every other call must do the same.


def field_digests(system: System, x: Tensor, start: float, end: float) -> FieldDigests:
    """For a run from the states x, between these times."""
    inputs = _inputs(system)
    system, x = nearby(system, x, 1)
    _trace(system, start, x)  # The first call may fill a cache, or a buffer.
    first = _trace(system, start, x)
    if first.complete and system.plan.clock is not int:
        return FieldDigests(digest(first.digest, inputs), None)

    before = reachable_values(system.model)
    others = list(_trial_digests(system, x, start, end))
    after = reachable_values(system.model)
    # What a call changes is a counter or a cache, and no part of the field.
    unchanged = sorted(before.items() & after.items())
    return FieldDigests(digest(first.digest, inputs, *others), digest(*unchanged))


def _inputs(system: System) -> Cast | None:
    """A Map's inputs, as (T, B or 1, m) in the dtype that the field gets them in."""
    values = system.model.inputs
    if values is None:
        return None
    dtype = system.model.dtype if values.is_floating_point() else values.dtype
    return Cast(values if values.ndim == 3 else values[:, None], dtype)


def _trial_digests(system: System, x: Tensor, start: float, end: float) -> Iterator[str]:
    span = system.problem.last_call(end) - start
    for index in range(1, _TRIAL_TIMES + 1):
        t = start + span * index / _TRIAL_TIMES
        scale = 2.0 ** (index - _TRIAL_TIMES // 2)
        with suppress(Exception):  # The state may be outside the field's domain.
            yield _trace(system, t, x).digest
            yield _trace(system, t, x * noise(x, index) * scale).digest


def _trace(system: System, t: float, x: Tensor) -> _TracedCall:
    # The recorder knows a source by its storage, so each needs one of its own.
    x = x.clone()
    params = {name: values.clone() for name, values in system.params.items()}
    clock = system.clock(t)
    if isinstance(clock, Tensor):
        clock = clock.clone()

    time = None if system.resets is None else x.new_full((len(x),), t)
    fired = None if system.resets is None else x.new_ones(len(x), len(system.resets.in_time_alone))

    with _Recorder(
        [x, *tensors_in(clock), *params.values(), *tensors_in([time, fired])]
    ) as recorder:
        value = replace(system, params=params, watch=recorder.watch).linearize(clock, x).value
        others = _of_resets(replace(system, params=params, watch=recorder.watch), time, x, fired)
    found = digest(*recorder.lines, *map(recorder.describe, [value, *others]))
    try:
        recorder.require_complete()
    except Untraceable:
        return _TracedCall(found, complete=False)
    return _TracedCall(found, complete=True)


def _of_resets(system: System, t: Tensor | None, x: Tensor, fired: Tensor | None) -> list[Tensor]:
    """The values of a Hybrid's event and reset."""
    if system.resets is None or t is None or fired is None:
        return []
    resets, places = Resets(system, system.resets), Places(t, x, system.params)
    return [resets.events(places), resets.reset(places, fired)]


class _Recorder(Tracer):
    """Keeps a digest of each operation on the sources, or on anything made from them."""

    def __init__(self, sources: list[Tensor]) -> None:
        super().__init__(sources)
        self.lines: list[str] = []
        self._origins = {storage(source): str(index) for index, source in enumerate(sources)}

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> Any:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if "empty" in func.__name__:  # Uninitialised memory would differ from call to call.
            result.zero_()
        return result

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, Any]) -> Any:
        if func.is_view:  # It shows in the offset and the strides of whatever is used next.
            return func(*args, **kwargs)
        operands = tree_leaves((args, kwargs))
        if func._schema.is_mutable:  # The rest of the target's memory becomes live with it.
            targets = tensors_in((args[0], kwargs.get("out")))
            operands += [_whole_storage(target) for target in targets]
        self.lines.append(digest(str(func), *kwargs.keys(), *map(self.describe, operands)))
        result = func(*args, **kwargs)
        for index, tensor in enumerate(tensors_in(result)):
            self._origins[storage(tensor)] = f"{len(self.lines)}.{index}"
        return result

    def describe(self, value: object) -> object:
        """A live tensor by where it came from, and a constant by its value."""
        if isinstance(value, Tensor) and self.is_live(value):
            origin = self._origins[storage(value)]
            if value.layout != torch.strided:
                return origin
            axes = zip(value.shape, value.stride(), strict=True)
            long_axes = [(length, stride) for length, stride in axes if length > 1]
            return origin, value.storage_offset(), long_axes
        if isinstance(value, torch.device):
            return value.type
        if isinstance(value, (*PLAIN_TYPES, torch.dtype)):
            return value
        return type(value).__name__


def _whole_storage(tensor: Tensor) -> Tensor:
    length = tensor.untyped_storage().nbytes() // tensor.element_size()
    return tensor.as_strided((length,), (1,), 0)
