"""Digests that tell one field from another, in any process.

A field is known by what it does to a state: its operations, and the exact value of each number
that they use, wherever that was kept. If it also decides things in Python, one call does not show
them all. It is then tried at many times and states, and the constants in its reach are added.
"""

import argparse
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchcdm.fields import System
from torchcdm.fields.model import Model
from torchcdm.fields.model.functions import code_names
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.tracing import Tracer, Untraceable, storage, tensors_in

_TRIES = 16
_DEPTH = 32
_NUMBERS_AT_ONCE = 2**16
_LIBRARIES = {"torch", "torchcdm", "numpy", "scipy", *sys.stdlib_module_names}
_HOLDERS = (torch.nn.Module, types.SimpleNamespace, argparse.Namespace)
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.ndarray, Tensor)


@dataclass(frozen=True)
class _Inputs:
    """A Map's inputs. They are digested as one tensor in `dtype` would be, but in blocks."""

    values: Tensor
    dtype: torch.dtype

    @classmethod
    def of(cls, system: System) -> "_Inputs | None":
        values = system.model.inputs
        if values is None:
            return None
        dtype = system.model.dtype if values.is_floating_point() else values.dtype
        return cls(values if values.ndim == 3 else values[:, None], dtype)

    def blocks(self) -> Iterator[Tensor]:
        steps = max(1, _NUMBERS_AT_ONCE // self.values[0].numel())
        return (block.to(self.dtype) for block in self.values.split(steps))


def _bytes(tensor: Tensor) -> memoryview:
    dense = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
    return dense.view(-1).view(torch.uint8).numpy().data


def digest(*values: Any) -> str:
    """Of tensors, arrays and plain values, to the last bit."""
    found = hashlib.sha256()
    for value in values:
        if isinstance(value, _Inputs):
            for block in value.blocks():
                found.update(_bytes(block))
            value = (value.dtype, *value.values.shape)
        elif isinstance(value, Tensor) and value.layout != torch.strided:
            entries = value.to_sparse().coalesce()
            value = digest(entries.shape, entries.indices(), entries.values())
        elif isinstance(value, Tensor):
            found.update(_bytes(value))
            value = (value.dtype, *value.shape)
        elif isinstance(value, np.ndarray):
            value = value.shape if value.dtype.hasobject else (value.shape, value.tobytes())
        found.update(f"{value!r},".encode())
    return found.hexdigest()[:32]


def field_digests(system: System, x: Tensor, start: float, end: float) -> dict[str, str | None]:
    """Of the field's calls and of the constants in its reach, for a run between these times."""
    inputs = _Inputs.of(system)
    system, x = nearby(system, x, 1)
    _call(system, start, x)  # It may fill a cache, or a buffer.
    first, complete = _call(system, start, x)
    if complete and system.plan.clock is not int:
        return {"field": digest(first, inputs), "reach": None}
    before, calls = _reach(system.model), []
    for index in range(1, _TRIES + 1):
        t = start + (system.problem.last_call(end) - start) * index / _TRIES
        with suppress(Exception):  # The state may be outside the field's domain.
            calls.append(_call(system, t, x)[0])
            calls.append(_call(system, t, x * noise(x, index) * 2.0 ** (index - _TRIES // 2))[0])
    # What a call changes is a counter or a cache, and no part of the field.
    steady = before.items() & _reach(system.model).items()
    return {"field": digest(first, inputs, *calls), "reach": digest(*sorted(steady))}


class _Recorder(Tracer):
    def __init__(self, sources: list[Tensor]) -> None:
        super().__init__(sources)
        self.lines: list[str] = []
        self._makers = {storage(source): str(index) for index, source in enumerate(sources)}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        return result.zero_() if "empty" in func.__name__ else result

    def record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func.is_view:  # It shows in the offset and the strides of whatever is used next.
            return func(*args, **kwargs)
        given = tree_leaves((args, kwargs))
        if func._schema.is_mutable:  # The rest of the target's memory becomes live with it.
            given += [_memory(tensor) for tensor in tensors_in((args[0], kwargs.get("out")))]
        self.lines.append(digest(str(func), *kwargs, *map(self.spell, given)))
        result = func(*args, **kwargs)
        for index, tensor in enumerate(tensors_in(result)):
            self._makers[storage(tensor)] = f"{len(self.lines)}.{index}"
        return result

    def spell(self, value: Any) -> Any:
        """A live tensor by where it came from, and a constant by its value."""
        if isinstance(value, Tensor) and self.is_live(value):
            if value.layout != torch.strided:
                return self._makers[storage(value)]
            axes = [axis for axis in zip(value.shape, value.stride(), strict=True) if axis[0] > 1]
            return self._makers[storage(value)], value.storage_offset(), axes
        if isinstance(value, torch.device):
            return value.type
        return value if isinstance(value, (*_PLAIN, torch.dtype)) else type(value).__name__


def _call(system: System, t: float, x: Tensor) -> tuple[str, bool]:
    """The digest of one call, and whether every other call must do the same."""
    system = replace(system, params={name: v.clone() for name, v in system.params.items()})
    clock, x = system.clock(t), x.clone()
    clock = clock.clone() if isinstance(clock, Tensor) else clock
    with _Recorder([x, *tensors_in(clock), *system.params.values()]) as recorder:
        value = replace(system, watch=recorder.watch).linearize(clock, x).value
    found = digest(*recorder.lines, recorder.spell(value))
    try:
        recorder.require_complete()
    except Untraceable:
        return found, False
    return found, True


def _memory(tensor: Tensor) -> Tensor:
    return tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)


def _reach(model: Model) -> dict[str, str]:
    """The digest of each plain value that the field can reach, by the way to it."""
    seen: dict[int, object] = {}

    def visit(item: object, path: str) -> Iterator[tuple[str, str]]:
        identity = id(model.originals.get(id(item), item))  # A copy counts as its original.
        if isinstance(item, _PLAIN):
            with suppress(RuntimeError):  # A tensor that was left behind by torch.func.
                yield path, digest(item)
        elif identity not in seen and path.count("/") < _DEPTH:
            seen[identity] = item
            parts = _parts(item).items()
            found = [pair for name, part in parts for pair in visit(part, f"{path}/{name}")]
            # A list that grows with each call must be seen to have changed as a whole.
            yield from [(path, digest(len(item), *found))] if isinstance(item, list) else found

    return dict(visit(model.function, ""))


def _parts(item: Any) -> dict[Any, Any]:
    if isinstance(item, dict):
        return {key: value for key, value in item.items() if isinstance(key, _PLAIN)}
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, functools.partial):
        return {"func": item.func, "args": item.args, **item.keywords}
    if isinstance(item, types.MethodType):
        return {"func": item.__func__, "self": item.__self__}
    if isinstance(item, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        return dict(getattr(item, "state_dict", dict)())
    if isinstance(item, types.CodeType):
        return {"code": item.co_code, "names": item.co_names, "constants": item.co_consts}
    if isinstance(item, types.FunctionType) and _is_users(item):
        cells = zip(item.__code__.co_freevars, item.__closure__ or (), strict=True)
        parts: dict[str, Any] = {"": (item.__code__, item.__defaults__, item.__kwdefaults__)}
        with suppress(ValueError):  # A cell that is still empty.
            parts |= {name: cell.cell_contents for name, cell in cells}
        names = sorted(code_names(item.__code__))
        parts |= {name: item.__globals__[name] for name in names if name in item.__globals__}
        modules = [v for v in parts.values() if isinstance(v, types.ModuleType)]
        return parts | {f"{m.__name__}.{n}": vars(m).get(n) for m in modules for n in names}
    if isinstance(item, types.FunctionType | staticmethod):
        return {"wrapped": getattr(item, "__wrapped__", None)}
    classes = item.__mro__ if isinstance(item, type) else type(item).__mro__
    holders = [*filter(_is_users, reversed(classes))]
    if isinstance(item, _HOLDERS) or _is_users(type(item)):
        holders.append(item)
    own = {k: v for holder in holders for k, v in getattr(holder, "__dict__", {}).items()}
    return {k: v for k, v in own.items() if k == "__call__" or not k.startswith("__")}


def _is_users(item: Any) -> bool:
    return str(item.__module__).partition(".")[0] not in _LIBRARIES
