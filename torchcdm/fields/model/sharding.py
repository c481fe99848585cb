"""A field whose weights FSDP2 has sharded, as one that holds them whole.

FSDP's hooks take every backward pass for the last of a step, and free the weights after it. A
Jacobian takes many. So the weights are gathered once, by an operation whose gradient is the mean
over the ranks, and the field runs without those hooks. Every rank must make the same calls.
"""

import functools
import sys
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import Tensor, distributed, nn

from torchcdm.aliases import FieldLike
from torchcdm.fields.model.functions import code_names

_FSDP = "torch.distributed.fsdp"


def with_whole_weights(field: FieldLike) -> tuple[FieldLike, list[Tensor]]:
    """The field, or a stand-in for it, and the weights that were gathered for that."""
    if _FSDP not in sys.modules or not distributed.is_initialized():
        return field, []
    gatherer = _Gatherer()
    return gatherer.stand_in(field), list(gatherer.wholes.values())


class _Gatherer:
    def __init__(self) -> None:
        self.wholes: dict[int, Tensor] = {}  # By the identity of each shard.
        self._shards: dict[tuple[int, str], Tensor] = {}  # By their module and name.
        self._stand_ins: dict[int, object] = {}

    def stand_in(self, item: Any) -> Any:
        if id(item) in self._stand_ins:
            return self._stand_ins[id(item)]
        if isinstance(item, Tensor):
            return self._whole(item)
        if not _leads_to_shards(item, set()):
            return item
        if isinstance(item, nn.Module):
            return self._module(item)
        if isinstance(item, MethodType):
            return MethodType(item.__func__, self.stand_in(item.__self__))
        if isinstance(item, functools.partial):
            keywords = {name: self.stand_in(value) for name, value in item.keywords.items()}
            function, *args = map(self.stand_in, (item.func, *item.args))
            return functools.partial(function, *args, **keywords)
        return self._function(item)

    def _module(self, original: Any) -> nn.Module:
        twin = self._stand_ins[id(original)] = object.__new__(type(original))
        attributes = vars(twin)
        attributes.update(vars(original))
        if _is_fsdp_module(original):
            self._shards |= _managed_shards(original)
            for name in ("_forward_pre_hooks", "_forward_hooks"):
                hooks = attributes[name].items()
                attributes[name] = OrderedDict(pair for pair in hooks if not _is_fsdp_hook(pair[1]))
        attributes["_parameters"] = {
            name: self.stand_in(self._shards.get((id(original), name), weight))
            for name, weight in original._parameters.items()
        }
        children = attributes["_modules"]
        attributes["_modules"] = {
            name: self._child(child) if child is not None else None
            for name, child in children.items()
        }
        if "_flat_weights" in attributes:  # A recurrent layer also lists its weights.
            twin._init_flat_weights()
        return twin

    def _child(self, child: nn.Module) -> object:
        """Its weights may be whole at present, and yet be those of an enclosing FSDP module."""
        return self._stand_ins[id(child)] if id(child) in self._stand_ins else self._module(child)

    def _function(self, original: FunctionType) -> FunctionType:
        scope = original.__globals__.copy()
        cells = tuple(CellType() for _ in original.__closure__ or ())
        twin = FunctionType(original.__code__, scope, original.__name__, None, cells)
        self._stand_ins[id(original)] = twin
        twin.__defaults__ = tuple(map(self.stand_in, original.__defaults__ or ()))
        twin.__kwdefaults__ = original.__kwdefaults__
        vars(twin).update(vars(original))
        for cell, source in zip(cells, original.__closure__ or (), strict=True):
            with suppress(ValueError):  # It is still empty.
                cell.cell_contents = self.stand_in(source.cell_contents)
        scope.update({name: self.stand_in(scope[name]) for name in _globals_named(original)})
        return twin

    def _whole(self, tensor: Any) -> Tensor:
        if not _is_shard(tensor):
            return tensor
        if id(tensor) not in self.wholes:
            mesh = tensor.device_mesh
            summed = [sys.modules["torch.distributed.tensor"].Partial()] * mesh.ndim
            whole = self.wholes[id(tensor)] = tensor.full_tensor(grad_placements=summed)
            if whole.requires_grad:
                whole.register_hook(lambda gradient: gradient / mesh.size())
        return self.wholes[id(tensor)]


def _managed_shards(module: Any) -> dict[tuple[int, str], Tensor]:
    """Between its forward and backward passes, an FSDP module's attributes are not its shards."""
    shards = {}
    for group in module._get_fsdp_state()._fsdp_param_groups:
        for weight in group.fsdp_params:
            place = weight._module_info
            holders = [place.module, *place.shared_modules]
            names = [place.param_name, *place.shared_param_names]
            for holder, name in zip(holders, names, strict=True):
                shards[id(holder), name] = weight.sharded_param
    return shards


def _leads_to_shards(item: object, seen: set[int]) -> bool:
    if id(item) in seen:
        return False
    seen.add(id(item))
    if _is_shard(item) or _is_fsdp_module(item):
        return True
    return any(_leads_to_shards(part, seen) for part in _parts(item))


def _parts(item: object) -> Iterator[object]:
    if isinstance(item, nn.Module):
        yield from (*item.children(), *item.parameters(recurse=False))
    elif isinstance(item, MethodType):
        yield item.__self__
    elif isinstance(item, functools.partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif isinstance(item, FunctionType) and not str(item.__module__).startswith("torch."):
        yield from item.__defaults__ or ()
        yield from (item.__globals__[name] for name in _globals_named(item))
        for cell in item.__closure__ or ():
            with suppress(ValueError):
                yield cell.cell_contents


def _globals_named(function: FunctionType) -> list[str]:
    """In an order that all the ranks share."""
    return sorted(code_names(function.__code__) & function.__globals__.keys())


def _is_shard(item: object) -> bool:
    return isinstance(item, sys.modules["torch.distributed.tensor"].DTensor)


def _is_fsdp_module(item: object) -> bool:
    return isinstance(item, sys.modules[_FSDP].FSDPModule)


def _is_fsdp_hook(hook: object) -> bool:
    return str(getattr(hook, "__module__", "")).startswith(_FSDP)
