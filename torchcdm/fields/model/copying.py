"""A private stand-in for the user's model, so that a call leaves the original as it was."""

import copy
import dataclasses
import functools
import types
from collections import deque
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchcdm.fields.markers import Map
from torchcdm.fields.model.functions import copy_function, has_attributes

# Outside a module's own attributes, an array up to this size may be a counter or a running sum.
# A larger one is taken for data, and is not copied on every training step.
_LARGEST_RECORD = 2**16
_TABLES = ("_parameters", "_buffers", "_modules")
_HOOKS_AND_TABLES = {
    name for name, value in vars(nn.Module()).items() if isinstance(value, dict | set)
}
_HOOKS = _HOOKS_AND_TABLES.difference(_TABLES)
_IMMUTABLE = {type(None), bool, int, float, str}
_PARALLEL = nn.parallel.DistributedDataParallel | nn.DataParallel

Item = TypeVar("Item")


class Copier:
    """Copies a module tree into one dtype, without its torch.compile and parallel wrappers.

    Parameters are shared, or cast so that gradients pass. Buffers, counters and containers are the
    copy's own. What a function reaches through its closure or its globals stays shared.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device
        self._cast: dict[int, object] = {}
        self._records: dict[int, object] = {}
        self.originals: dict[int, object] = {}  # Of the records, by the identity of their copies.
        self.parameters: list[Tensor] = []  # The original's own.

    def model(self, item: Any) -> Any:
        """The copy of a field, or of anything in a module."""
        if type(item) in _IMMUTABLE:
            return item
        if id(item) in self._cast:
            return self._cast[id(item)]
        if isinstance(item, Tensor):
            return self._cast.setdefault(id(item), self._tensor(item))
        if isinstance(item, torch.jit.ScriptModule):
            return self._cast.setdefault(id(item), self._scripted(item))
        if isinstance(item, _PARALLEL):
            return self.model(item.module)
        if isinstance(item, nn.Module):
            return self.model(item._orig_mod) if _is_compiled(item) else self._module(item)
        if isinstance(item, types.MethodType) and isinstance(item.__self__, nn.Module):
            return types.MethodType(item.__func__, self.model(item.__self__))
        if isinstance(item, functools.partial):
            function, args, keywords = self.model((item.func, item.args, item.keywords))
            return functools.partial(function, *args, **keywords)
        if isinstance(item, types.FunctionType) and hasattr(item, "_torchdynamo_orig_callable"):
            return self.model(item._torchdynamo_orig_callable)
        if type(item) in (list, tuple):
            return type(item)(map(self.model, item[:]))
        if type(item) is dict:
            return {key: self.model(value) for key, value in item.copy().items()}
        return self._record(item)

    def _tensor(self, tensor: Tensor) -> Tensor:
        shared = isinstance(tensor, nn.Parameter) and not tensor.is_inference()
        if shared and tensor.dtype is self._dtype and tensor.device == self._device:
            return tensor
        dtype = self._dtype if tensor.is_floating_point() else None
        return tensor.to(self._device, dtype, copy=not shared)

    def _module(self, original: nn.Module) -> nn.Module:
        twin = self._cast[id(original)] = object.__new__(type(original))
        attributes = vars(twin)
        attributes.update(vars(original))
        self.parameters += [weight for weight in twin._parameters.values() if weight is not None]
        inputs = None
        if isinstance(original, Map):
            attributes["_buffers"] = dict(original._buffers)
            inputs = twin._buffers.pop("inputs", None)
        for name in _TABLES:
            attributes[name] = {
                key: self.model(value) for key, value in [*attributes[name].items()]
            }
        for name in attributes.keys() - _HOOKS_AND_TABLES:
            if type(attributes[name]) not in _IMMUTABLE:
                attributes[name] = self.model(attributes[name])
        attributes["_compiled_call_impl"] = None
        if isinstance(original, Map):  # They may be long, so each step is cast as it is read.
            twin._buffers["inputs"] = None if inputs is None else inputs.to(self._device)
        return twin

    def _scripted(self, original: torch.jit.ScriptModule) -> nn.Module:
        twin = copy.deepcopy(original)
        self.parameters += original.parameters()
        for source, target in zip(original.modules(), twin.modules(), strict=True):
            for name, tensor in [*source._parameters.items(), *source._buffers.items()]:
                setattr(target, name, self.model(tensor))
        return twin

    def _record(self, item: Any) -> Any:
        """The copy, in its own dtypes, of anything else in which a field may keep count."""
        if id(item) in self._records:
            return self._records[id(item)]
        if isinstance(item, Tensor):
            is_weight = item.requires_grad or isinstance(item, nn.Parameter)
            shared = is_weight or item.numel() > _LARGEST_RECORD
            return item if shared else self._keep(item, item.clone())
        if isinstance(item, nn.Module):
            return self._held_module(item)
        if type(item) is np.ndarray:
            return self._keep(item, item.copy("K")) if item.size <= _LARGEST_RECORD else item
        if type(item) is tuple:
            return tuple(map(self._record, item))
        if isinstance(item, types.MethodType):
            return self._method(item)
        if isinstance(item, types.FunctionType) and has_attributes(item):
            return self._with_attributes(self._keep(item, copy_function(item)))
        if isinstance(item, dict | list | deque | set | bytearray):
            return self._container(item)
        return self._object(item) if _is_record(item) else item

    def _method(self, method: types.MethodType) -> types.MethodType:
        owner = method.__self__
        if isinstance(owner, type) or not hasattr(owner, "__dict__"):
            return method
        known = id(owner) in self._records or isinstance(owner, nn.Module)
        twin = self._record(owner) if known else self._object(owner)
        return types.MethodType(method.__func__, twin)

    def _held_module(self, original: nn.Module) -> nn.Module:
        """A module that a function or a plain object holds. Wrappers stay as they are."""
        if isinstance(original, torch.jit.ScriptModule | _PARALLEL) or _is_compiled(original):
            return original
        twin = self._keep(original, object.__new__(type(original)))
        vars(twin).update(vars(original), _compiled_call_impl=None)
        for name in vars(twin).keys() - _HOOKS:
            vars(twin)[name] = self._record(vars(twin)[name])
        return twin

    def _container(self, original: Item) -> Item:
        twin = self._keep(original, _shallow_copy(original))
        if twin is not original and isinstance(twin, dict | list | deque):
            entries = list(twin.items() if isinstance(twin, dict) else enumerate(twin))
            for key, value in entries:
                if (own := self._record(value)) is not value:
                    with suppress(TypeError):  # A frozen container, which no call can change.
                        twin[key] = own
        return twin

    def _object(self, original: Item) -> Item:
        twin = self._keep(original, _shallow_copy(original))
        return twin if twin is original else self._with_attributes(twin)

    def _with_attributes(self, twin: Item) -> Item:
        attributes = getattr(twin, "__dict__", {})
        for name in [name for name in attributes if not name.startswith("__")]:
            attributes[name] = self._record(attributes[name])
        return twin

    def _keep(self, original: Item, twin: Item) -> Item:
        self._records[id(original)] = twin
        self.originals[id(twin)] = original
        return twin


def _is_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules


def _is_record(item: object) -> bool:
    """A plain holder of values, or an object that is called as a function is."""
    if isinstance(item, type):
        return False
    if isinstance(item, types.SimpleNamespace) or dataclasses.is_dataclass(item):
        return True
    return (
        callable(item) and isinstance(type(item).__call__, types.FunctionType) and _is_users(item)
    )


def _is_users(item: object) -> bool:
    return type(item).__module__.partition(".")[0] not in ("torch", "numpy", "unittest")


def _shallow_copy(item: Item) -> Item:
    """The item itself if its class does not allow a copy."""
    if hasattr(type(item), "__del__"):  # The copy would release what the original still holds.
        return item
    try:
        return copy.copy(item)
    except Exception:  # It runs the user's __copy__, __reduce__ and __getattr__.
        return item
