"""The plain values that a field's Python code can reach, whether or not a call uses them.

The path to each value goes into a sweep folder's digest, so its spelling must never change.
"""

import argparse
import functools
import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdm.fields.model import Model
from torchcdm.fields.model.functions import code_names
from torchcdm.io.formats.digests import digest

PLAIN_TYPES = (bool, int, float, complex, str, bytes, type(None), np.generic, np.ndarray, Tensor)

# Deeper than any model's nesting, and well within Python's limit on recursion.
_MOST_DEPTH = 32
# The code and the attributes of these packages are no part of a user's field...
_LIBRARIES = {"torch", "torchcdm", "numpy", "scipy", *sys.stdlib_module_names}
# ...but these classes of theirs hold the user's own values.
_CONTAINERS = (torch.nn.Module, types.SimpleNamespace, argparse.Namespace)


def reachable_values(model: Model) -> dict[str, str]:
    """The digest of each plain value that the field can reach, by the path to it."""
    seen: dict[int, object] = {}  # It keeps each object alive, so that no other takes its id.

    def visit(item: object, path: str) -> Iterator[tuple[str, str]]:
        if isinstance(item, PLAIN_TYPES):
            with suppress(RuntimeError):  # A tensor that was left behind by torch.func.
                yield path, digest(item)
            return
        identity = id(model.originals.get(id(item), item))  # A copy counts as its original.
        if identity in seen or path.count("/") >= _MOST_DEPTH:
            return
        seen[identity] = item
        found: list[tuple[str, str]] = []
        for name, part in _parts(item).items():
            found += visit(part, f"{path}/{name}")
        if isinstance(item, list):  # One that grows with each call has changed as a whole.
            yield path, digest(len(item), *found)
        else:
            yield from found

    found = dict(visit(model.function if model.equation is None else model.owner, ""))
    for name, part in model.parts.items():
        found |= {f"{name}:{path}": value for path, value in reachable_values(part).items()}
    return found


def _parts(item: object) -> dict[Any, object]:
    """What can be reached in one step, by name or index."""
    if isinstance(item, dict):
        return {key: value for key, value in item.items() if isinstance(key, PLAIN_TYPES)}
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, functools.partial):
        return {"func": item.func, "args": item.args, **item.keywords}
    if isinstance(item, types.MethodType):
        return {"func": item.__func__, "self": item.__self__}
    if isinstance(item, torch.jit.ScriptModule):
        return dict(item.state_dict())
    if isinstance(item, torch.jit.ScriptFunction):
        return {}
    if isinstance(item, types.CodeType):
        return {"code": item.co_code, "names": item.co_names, "constants": item.co_consts}
    if isinstance(item, types.FunctionType) and _is_users(item):
        return _parts_of_function(item)
    if isinstance(item, types.FunctionType | staticmethod):
        return {"wrapped": getattr(item, "__wrapped__", None)}
    return _attributes(item)


def _parts_of_function(function: types.FunctionType) -> dict[str, object]:
    """Its code and defaults, its closure, and the globals and modules' attributes that it names."""
    code = function.__code__
    parts: dict[str, object] = {"": (code, function.__defaults__, function.__kwdefaults__)}

    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    with suppress(ValueError):  # A cell that is still empty.
        parts |= {name: cell.cell_contents for name, cell in cells}

    names = sorted(code_names(code))
    parts |= {name: function.__globals__[name] for name in names if name in function.__globals__}

    modules = [part for part in parts.values() if isinstance(part, types.ModuleType)]
    for module in modules:
        parts |= {f"{module.__name__}.{name}": vars(module).get(name) for name in names}
    return parts


def _attributes(item: object) -> dict[str, object]:
    """Those that the user's classes give an object, and its own."""
    classes = item.__mro__ if isinstance(item, type) else type(item).__mro__
    owners: list[object] = [cls for cls in reversed(classes) if _is_users(cls)]
    if isinstance(item, _CONTAINERS) or _is_users(type(item)):
        owners.append(item)
    attributes: dict[str, object] = {}
    for owner in owners:
        attributes.update(getattr(owner, "__dict__", {}))
    return {
        name: value
        for name, value in attributes.items()
        if name == "__call__" or not name.startswith("__")
    }


def _is_users(item: type | types.FunctionType) -> bool:
    return str(item.__module__).partition(".")[0] not in _LIBRARIES
