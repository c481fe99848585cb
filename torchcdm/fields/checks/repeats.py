"""Recognise a repeat of checks that have passed: the same field, at the same starts.

Neither identity nor version counters show that a field is unchanged, since it may read anything.
So it is called, and known by all that the call does: each operation, and every bit of each
constant. Only digests are kept. A field that one call does not show in full is checked each time.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.fields.checks.guards import LayerGuard
from torchcdm.fields.facts import Facts
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.system import Plan, System
from torchcdm.fields.tracing import (
    Tracer,
    Untraceable,
    draws_random_numbers,
    is_traced,
    storage,
    tensors_in,
)

_MOST_REMEMBERED = 64  # Enough for a loop that compares several models at several starts.
_MOST_BYTES = 2**24  # To digest more would take about as long as the checks do.

Value = TypeVar("Value")


class _Recent(Generic[Value]):
    """The entries that were set last. Threads may share it."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Value] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            return self._entries.get(key)

    def set(self, key: Hashable, value: Value) -> None:
        with self._lock:
            self._entries[key] = value
            self._entries.move_to_end(key)
            if len(self._entries) > _MOST_REMEMBERED:
                self._entries.popitem(last=False)


_last_plans: _Recent[Plan] = _Recent()  # By setting. A field can be called only under some plan.
_passed: _Recent[Facts] = _Recent()  # By setting, plan and behaviour.


class Repeat:
    """The checks of a field at the time t and the states x, which may have been made before."""

    def __init__(self, system: System, t: float, x: Tensor) -> None:
        self._system, self._t, self._x = system, t, x
        self._setting = _setting(system, t, x)
        self._behaviours: dict[Plan, bytes | None] = {}

    def recall(self) -> System | None:
        """The system as the checks left it, if they have passed on this very field."""
        plan = _last_plans.get(self._setting)
        if plan is None:
            return None
        facts = _passed.get((self._setting, plan, self._behaviour(plan)))
        return None if facts is None else replace(self._system, plan=plan, facts=facts)

    def remember(self, checked: System) -> None:
        plan = checked.plan
        # A Python int cannot be followed, and neither can the derivative of a cut term.
        if self._setting is None or plan.clock is int or plan.doubted:
            return
        if (behaviour := self._behaviour(plan)) is not None:
            _passed.set((self._setting, plan, behaviour), checked.facts)
            _last_plans.set(self._setting, plan)

    def _behaviour(self, plan: Plan) -> bytes | None:
        if plan not in self._behaviours:
            planned = replace(self._system, plan=plan)
            try:
                self._behaviours[plan] = _behaviour(planned, self._t, self._x)
            except Exception:  # It is untraceable, or it has changed and fails under this plan.
                self._behaviours[plan] = None
        return self._behaviours[plan]


def _setting(system: System, t: float, x: Tensor) -> Hashable | None:
    """All that the checks depend on, but for what the field does. None if they must be made.

    The starts are part of it, since the checks sample the field near them.
    """
    model = system.model
    if torch.is_grad_enabled() or is_traced() or model.scripted:
        return None
    drive = None if system.inputs is None else system.clock(t)
    digest = _Digest()
    try:
        for tensor in tensors_in([x, drive, system.params]):
            digest.add_tensor(tensor)
    except Untraceable:
        return None
    calling = model.batched, tuple(model.takes_clock()), tuple(system.params)
    return model.kind, calling, system.problem.name, system.layout, t, digest.value()


def _behaviour(system: System, t: float, x: Tensor) -> bytes:
    """The digest of what a call does. Raises `Untraceable` if other calls might do otherwise."""
    probe, points = nearby(system, x, 2)
    probe = replace(probe, params={name: values.clone() for name, values in probe.params.items()})
    clock = probe.clock(t)
    digest = _Digest()
    transcript = _Transcript([points, *tensors_in([clock, probe.params])], digest)
    with LayerGuard(system.model.modules), transcript:
        stability = replace(probe, watch=transcript.watch).linearize(clock, points)
    transcript.require_complete()
    if transcript.watch.cuts:
        raise Untraceable("it cuts the graph")
    again = probe.linearize(clock, points)
    transcript.add(stability.value)
    digest.add_tensor(again.value)  # A field that keeps a memory of its calls gives another value.
    digest.add_tensor(again.apply(noise(points, 2, 1)))  # Hooks act only in the backward pass.
    return digest.value()


class _Digest:
    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._bytes = 0

    def add_text(self, text: str) -> None:
        self._hash.update(f"{text},".encode())

    def add_tensor(self, tensor: Tensor) -> None:
        with torch._C.DisableTorchFunction():  # A `Watch` would take this for the field's doing.
            if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout != torch.strided:
                raise Untraceable("it uses a tensor that is no plain array")
            self._bytes += tensor.nbytes
            if self._bytes > _MOST_BYTES:
                raise Untraceable("its tensors are too large")
            self.add_text(f"{tensor.dtype} {tensor.device} {tensor.shape}")
            self._hash.update(tensor.numpy(force=True).tobytes())

    def value(self) -> bytes:
        return self._hash.digest()


class _Transcript(Tracer):
    """Digests each live operation: its constants by value, and its other tensors by origin."""

    def __init__(self, sources: Sequence[Tensor], digest: _Digest) -> None:
        super().__init__(sources)
        self._digest = digest
        self._origins: dict[int, int] = {}  # Live memory, numbered in the order of its first use.
        self.add(list(sources))

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if draws_random_numbers(func):
            self.refuse("it draws random numbers")
            self.require_complete()  # At once, to leave the caller's random state alone.
        return super().__torch_dispatch__(func, types, args, kwargs)

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        self._digest.add_text(f"{id(func)} {list(kwargs)}")
        self.add([*args, *kwargs.values()])
        if func._schema.is_mutable:  # The rest of the target's memory becomes live with it.
            for target in tensors_in([args[0], kwargs.get("out")]):
                if target._base is not None and not self.is_live(target):
                    self.add([target._base, target.storage_offset(), target.stride()])
        result = func(*args, **kwargs)
        for tensor in tensors_in(result):
            self._origin(tensor)
        return result

    def add(self, value: object) -> None:
        if isinstance(value, list | tuple):
            self._digest.add_text(f"{len(value)} items")
            for item in value:
                self.add(item)
        elif not isinstance(value, Tensor):
            self._digest.add_text(repr(value))
        elif self.is_live(value):
            view = value.shape, value.stride(), value.storage_offset()
            self._digest.add_text(f"{self._origin(value)} {view}")
        else:
            self._digest.add_tensor(value)

    def _origin(self, tensor: Tensor) -> int:
        return self._origins.setdefault(storage(tensor), len(self._origins))
