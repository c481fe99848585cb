"""From a name, built in or FILE.py:NAME, to a field with its arguments and weights."""

import functools
import inspect
import re
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_tb

import torch
from torch import nn

from torchcdm import systems
from torchcdm.aliases import FieldLike
from torchcdm.errors import package_of, suggest, warn
from torchcdm.fields import SDE, Delay, Field, Hybrid, Map
from torchcdm.io.formats.config import Config
from torchcdm.io.reading import MIB, check_file, locate, locate_entry
from torchcdm.io.weights import NoNameFits, load_weights

SOURCE_LIMIT = 32 * MIB

# Under its own name, a file called torch.py or random.py would displace the real one.
_MODULE_PREFIX = "torchcdm_model_"


def build_field(config: Config, folder: Path, device: torch.device) -> FieldLike:
    """Build the first part of a dotted name and give it the weights, then follow the rest."""
    file, _, name = config.system.rpartition(":")
    first, *attributes = name.split(".")
    torch.manual_seed(config.seed)  # Every run, and every rank, must build the same model.
    if file:
        target = _from_file(locate(file, folder), first)
    elif name.lower().endswith(".py"):
        target = _from_file(locate(name, folder), "")
    else:
        target = _built_in(first, config.system)

    model = _construct(target, first, config.args)
    if config.weights is not None:
        owner = _unwrapped(model)
        if not isinstance(owner, nn.Module):
            raise TypeError(
                f"weights need an nn.Module, but {first} gives a function or another object, which "
                "hides any that it uses. Write the step as a module that holds those layers."
            )
        _load_into_model_or_part(owner, attributes, *locate_entry(config.weights, folder))
    if isinstance(model, nn.Module):
        model.eval().to(device)
        is_users_class = bool(file) and inspect.isclass(target)
        if is_users_class and config.weights is None and list(model.parameters()):
            warn(f"no weights were given, so {first} has those that its constructor set.")
    return _follow(model, attributes, name)


def load_function(name: str, config: Config, folder: Path, device: torch.device) -> FieldLike:
    """FILE.py:NAME, such as a surface. A part of the config's own model has its weights."""
    file, _, dotted = name.rpartition(":")
    if not file:
        raise ValueError(f"a function is named as FILE.py:NAME, but got {name!r}.")
    first, *attributes = dotted.split(".")
    model_file, _, model_name = config.system.rpartition(":")
    is_in_model_file = bool(model_file) and locate(model_file, folder) == locate(file, folder)
    if attributes and is_in_model_file and first == model_name.split(".")[0]:
        part = config.model_copy(update={"system": name})
        return build_field(part, folder, device)
    return _follow(_from_file(locate(file, folder), first), attributes, dotted)


def _load_into_model_or_part(
    model: nn.Module, attributes: list[str], path: Path, entry: str | None
) -> None:
    """For `Trainer.func`, a file that has none of the trainer's names may have those of `func`."""
    try:
        load_weights(model, path, entry)
    except NoNameFits:
        part = _unwrapped(getattr(model, attributes[0], None)) if attributes else None
        if not isinstance(part, nn.Module) or not part.state_dict():
            raise
        _load_into_model_or_part(part, attributes[1:], path, entry)


def _built_in(name: str, system: str) -> object:
    if name not in systems.__all__:
        raise ValueError(
            f"system {system!r} is not built in, nor of the form FILE.py:NAME. "
            + suggest(name, systems.__all__)
        )
    return getattr(systems, name)


def _follow(model: object, attributes: list[str], name: str) -> FieldLike:
    """The part of the model that the rest of its dotted name leads to."""
    for attribute in attributes:
        if not hasattr(model, attribute):
            parts = dict(model.named_children()) if isinstance(model, nn.Module) else {}
            raise ValueError(f"{name}: there is no {attribute!r}. {suggest(attribute, parts)}")
        model = getattr(model, attribute)
    if not callable(model):
        raise TypeError(f"{name} must be a module or a function, but is a {type(model).__name__}.")
    return model


def _unwrapped(model: object) -> object:
    """The module inside any wrappers, whose names its saved weights will not have."""
    while isinstance(model, nn.Module) and type(model) in (Field, Map, nn.DataParallel):
        model = next(model.children(), model.forward)
    if isinstance(model, SDE | Delay | Hybrid) and len(parts := list(model.children())) == 1:
        return _unwrapped(parts[0])
    return model


def _from_file(path: Path, name: str) -> object:
    module = _run(path)
    if name and hasattr(module, name):
        return getattr(module, name)
    choices = [key for key, value in vars(module).items() if _may_be_model(value, module)]
    cause = f"{path} defines no {name!r}" if name else f"say what to take, as in {path}:NAME"
    raise ValueError(f"{cause}. {suggest(name, choices)}")


def _may_be_model(value: object, module: types.ModuleType) -> bool:
    if isinstance(value, type | types.FunctionType):
        return value.__module__ == module.__name__
    return isinstance(value, nn.Module)


def _run(path: Path) -> types.ModuleType:
    """Run a file as an import would, so that its neighbours and its package are within reach."""
    check_file(path, SOURCE_LIMIT)
    path = path.absolute()
    root, package = _package_of_file(path)
    sys.path[:0] = dict.fromkeys([str(root), str(path.parent)])
    sys.path.append(str(Path.cwd()))

    module = types.ModuleType(_MODULE_PREFIX + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path)
    module.__package__ = package
    sys.modules[module.__name__] = module
    arguments = sys.argv
    sys.argv = [str(path)]  # Training scripts often parse these at the top.
    try:
        with _users_code(f"running {path.name}"):
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        sys.argv = arguments
    return module


def _package_of_file(path: Path) -> tuple[Path, str]:
    """The folder from which its package is imported, and that package's name, which may be ""."""
    root = path.parent
    names: list[str] = []
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        names.insert(0, root.name)
        root = root.parent
    return root, ".".join(names)


def _construct(target: object, name: str, args: dict[str, object]) -> object:
    """Call a class, or a function that needs nothing beyond `args`. Anything else is the field."""
    if not (inspect.isclass(target) or inspect.isfunction(target)):
        if args:
            raise ValueError(f"{name} is already built, so it takes no arguments: got {args}.")
        return target
    parameters = inspect.signature(target).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    known = [p.name for p in named]
    unknown = [key for key in args if key not in known]
    takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters)
    if unknown and not takes_any_keyword:
        raise ValueError(f"{name} has no argument {unknown[0]!r}. {suggest(unknown[0], known)}")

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
        if package_of(frame).startswith(_MODULE_PREFIX)
    ]
    return f"{type(error).__name__}: {error}{places[-1] if places else ''}"
