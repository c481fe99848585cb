"""A private stand-in for the user's model, so that a call leaves the original as it was."""

import copy
import functools
import types
from typing import Any

import torch
from torch import Tensor, nn


def private_copy(field: Any, dtype: torch.dtype, device: torch.device) -> Any:
    """A copy of the module tree in `dtype`, without its torch.compile wrappers.

    Parameters are shared, or cast so that gradients pass. Buffers and counters are the copy's
    own. A plain function is returned as it is.
    """
    copies: dict[int, Any] = {}

    def visit(item: Any) -> Any:
        if id(item) in copies:
            return copies[id(item)]
        if isinstance(item, Tensor):
            shared = isinstance(item, nn.Parameter) and not item.is_inference()
            cast = item.to(device, dtype if item.is_floating_point() else None, copy=not shared)
            return copies.setdefault(id(item), cast)
        if isinstance(item, torch.jit.ScriptModule):
            return copies.setdefault(id(item), scripted(item))
        if isinstance(item, nn.parallel.DistributedDataParallel | nn.DataParallel):
            return visit(item.module)
        if isinstance(item, nn.Module):
            return visit(item._orig_mod) if "_orig_mod" in item._modules else module(item)
        if isinstance(item, types.MethodType) and isinstance(item.__self__, nn.Module):
            return types.MethodType(item.__func__, visit(item.__self__))
        if isinstance(item, functools.partial):
            return functools.partial(visit(item.func), *visit(item.args), **visit(item.keywords))
        if isinstance(item, types.FunctionType) and hasattr(item, "_torchdynamo_orig_callable"):
            return visit(item._torchdynamo_orig_callable)
        if type(item) in (list, tuple):
            return type(item)(map(visit, item))
        if type(item) is dict:
            return {key: visit(value) for key, value in item.items()}
        return item

    def module(original: nn.Module) -> nn.Module:
        twin = copies[id(original)] = object.__new__(type(original))
        vars(twin).update(visit(vars(original)), _compiled_call_impl=None)
        for name in ("_parameters", "_buffers", "_modules"):  # Unpickled ones are OrderedDicts.
            vars(twin)[name] = visit(dict(vars(original)[name]))
        return twin

    def scripted(original: torch.jit.ScriptModule) -> nn.Module:
        twin = copy.deepcopy(original)
        for source, target in zip(original.modules(), twin.modules(), strict=True):
            for name, tensor in [*source._parameters.items(), *source._buffers.items()]:
                setattr(target, name, visit(tensor))
        return twin

    return visit(field)
