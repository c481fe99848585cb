"""From a name, built in or FILE.py:NAME, to a field with its arguments and weights."""

import functools
import inspect
import re
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_tb
from typing import Any

import torch
from torch import nn

from torchcdm import systems
from torchcdm.errors import package_of, suggest, warn
from torchcdm.fields import Field, Map
from torchcdm.io.formats.config import Config
from torchcdm.io.reading import MIB, check_file, locate, locate_entry
from torchcdm.io.weights import load_weights

SOURCE_LIMIT = 32 * MIB


def build_field(config: Config, folder: Path, device: torch.device) -> Callable[..., Any]:
    """Build the first part of a dotted name and give it the weights, then follow the rest."""
    file, _, name = config.system.rpartition(":")
    first, *attributes = name.split(".")
    torch.manual_seed(config.seed)  # Every run, and every rank, must build the same model.
    if file or name.lower().endswith(".py"):
        target = _from_file(locate(file or name, folder), first if file else "")
    elif first in systems.__all__:
        target = getattr(systems, first)
    else:
        raise ValueError(
            f"system {config.system!r} is not built in, nor of the form FILE.py:NAME. "
            + suggest(first, systems.__all__)
        )

    model = _construct(target, first, config.args)
    if config.weights is not None:
        owner = _unwrapped(model)
        if not isinstance(owner, nn.Module):
            raise TypeError(f"weights need an nn.Module, but {first} is a {type(owner).__name__}.")
        load_weights(owner, *locate_entry(config.weights, folder))
    if isinstance(model, nn.Module):
        model.eval().to(device)
        untrained = file and config.weights is None and inspect.isclass(target)
        if untrained and any(True for _ in model.parameters()):
            warn(f"no weights were given, so {first} has those that its constructor set.")

    for attribute in attributes:
        if not hasattr(model, attribute):
            parts = dict(model.named_children()) if isinstance(model, nn.Module) else {}
            raise ValueError(f"{name}: there is no {attribute!r}. {suggest(attribute, parts)}")
        model = getattr(model, attribute)
    if not callable(model):
        raise TypeError(f"{name} must be a module or a function, but is a {type(model).__name__}.")
    return model


def _unwrapped(model: Any) -> Any:
    """The module inside any wrappers, whose names its saved weights will not have."""
    wrapper = type(model) in (Field, Map, nn.DataParallel)
    return _unwrapped(next(model.children(), model.forward)) if wrapper else model


def _from_file(path: Path, name: str) -> Any:
    module = _run(path)
    if name and hasattr(module, name):
        return getattr(module, name)
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, nn.Module)
        or (isinstance(value, type | types.FunctionType) and value.__module__ == module.__name__)
    ]
    cause = f"{path} defines no {name!r}" if name else f"say what to take, as in {path}:NAME"
    raise ValueError(f"{cause}. {suggest(name, own)}")


def _run(path: Path) -> types.ModuleType:
    """Run a file as an import would, so that its neighbours and its package are within reach."""
    check_file(path, SOURCE_LIMIT)
    path = path.absolute()
    root, package = path.parent, list[str]()
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, package = root.parent, [root.name, *package]
    sys.path[:0] = dict.fromkeys([str(root), str(path.parent)])
    sys.path.append(str(Path.cwd()))

    # Under its own name, a file called torch.py or random.py would displace the real one.
    module = types.ModuleType("torchcdm_model_" + re.sub(r"\W", "_", path.stem))
    module.__file__, module.__package__ = str(path), ".".join(package)
    sys.modules[module.__name__] = module
    arguments, sys.argv = sys.argv, [str(path)]  # Training scripts often parse these at the top.
    try:
        with _users_code(f"running {path.name}"):
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        sys.argv = arguments
    return module


def _construct(target: Any, name: str, args: dict[str, Any]) -> Any:
    """Call a class, or a function that needs nothing beyond `args`. Anything else is the field."""
    if not (inspect.isclass(target) or inspect.isfunction(target)):
        if args:
            raise ValueError(f"{name} is already built, so it takes no arguments: got {args}.")
        return target
    parameters = inspect.signature(target).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in args.keys() - {p.name for p in named}:
            known = [p.name for p in named]
            raise ValueError(f"{name} has no argument {key!r}. {suggest(key, known)}")
    needed = [p.name for p in named if p.default is p.empty and p.name not in args]
    only_forwards = not named and any(p.kind is p.VAR_POSITIONAL for p in parameters)
    if inspect.isfunction(target) and (needed or only_forwards):
        return functools.partial(target, **args) if args else target
    if needed:
        raise ValueError(
            f"{name} needs a value for {', '.join(needed)}. Give it as --arg {needed[0]}=VALUE, "
            "or under [args] in a config."
        )
    with _users_code(f"building {name}"):
        return target(**args)


@contextmanager
def _users_code(doing: str) -> Iterator[None]:
    """Turn a failure in the user's code into one message, with the line that it came from."""
    try:
        yield
    except SystemExit:
        raise ValueError(
            f"{doing} ended the program. Put the script's own work under "
            '`if __name__ == "__main__":`.'
        ) from None
    except Exception as error:
        raise ValueError(f"{doing} raised {describe(error)}") from error


def describe(error: BaseException) -> str:
    """An unexpected error's type and text, and the last line of the user's file that it passed."""
    places = [
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in walk_tb(error.__traceback__)
        if package_of(frame).startswith("torchcdm_model_")
    ]
    return f"{type(error).__name__}: {error}{places[-1] if places else ''}"
