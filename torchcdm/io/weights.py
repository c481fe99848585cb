"""Opening a checkpoint without running any code in it, and finding a model's weights there."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchcdm.errors import suggest, warn
from torchcdm.io.checkpoints import read_checkpoint
from torchcdm.io.pickles import Oversized, Placeholder, placeholders_in
from torchcdm.io.reading import GIB, check_file, listing

WEIGHTS_LIMIT = 16 * GIB

# The keys under which training tools save a model. Any other prefix draws a warning.
_USUAL_KEY = r"state_dict|model(_state(_dict)?)?|net|network|module|weights|params"
_USUAL_PREFIX = re.compile(rf"(({_USUAL_KEY})\.)*")

_STATE_DICT = "model.state_dict()"


class NoNameFits(ValueError):
    """The file has none of the names of the model's weights."""


def open_tensors(path: Path) -> object:
    """The content of a PyTorch or safetensors file, on the CPU."""
    head = check_file(path, WEIGHTS_LIMIT)
    try:
        if _is_safetensors(head):
            return safetensors.torch.load_file(path)
        content = read_checkpoint(path, WEIGHTS_LIMIT)
    except Oversized as error:
        raise ValueError(f"{path} {error}. Save the tensors alone.") from None
    except Exception:  # zipfile, zlib, pickletools and safetensors each have errors of their own.
        raise ValueError(
            f"{path} is damaged, or was not written by torch.save or safetensors. Copy it again, "
            "unpack it if it is compressed, or save its tensors with torch.save."
        ) from None
    return content


def holds_object(path: Path, placeholder: Placeholder, instead: str) -> ValueError:
    """The error for an object that stands where tensors are wanted."""
    return ValueError(
        f"{path} holds a Python object ({placeholder.name}), and opening that could run code. "
        "Only tensors and plain containers are read, as with weights_only=True: save the tensors "
        f"alone, as in torch.save({instead}, path)."
    )


def load_weights(model: nn.Module, path: Path, entry: str | None = None) -> None:
    """Load all of the model's weights from a checkpoint, or list what does not fit.

    Nesting and prefixes are one thing here: {"state_dict": {"module.w": ...}} is read as
    "state_dict.module.w", and the weights are sought under every prefix, or under `entry`.
    """
    content = open_tensors(path)
    saved = dict(_flatten(content))
    if not saved:
        _refuse_objects(path, content)
    if not saved or "" in saved:
        raise ValueError(
            f"{path} holds a {type(content).__name__}, but no state dict of tensors. Save one, as "
            f"in torch.save({_STATE_DICT}, path)."
        )
    own = model.state_dict(keep_vars=True)
    if not own:
        raise ValueError(f"weights were given in {path}, but the model has no place for any.")
    own_names = {_uncompiled(name): name for name in own}
    prefix = _prefix(path, list(saved), set(own_names), entry)
    given = {}
    for key, value in saved.items():
        if key.startswith(prefix):
            name = key.removeprefix(prefix)
            given[own_names.get(name, name)] = value
    _refuse_objects(path, given)  # In a module's extra state, which would be loaded as it is.
    try:
        _load(model, own, given, path)  # A module's hooks may still translate the names.
    except ValueError:
        if own.keys().isdisjoint(given):
            raise _no_name_fits(path, content, list(own), list(given)) from None
        raise


def _no_name_fits(path: Path, content: object, own: list[str], given: list[str]) -> NoNameFits:
    objects = list(dict.fromkeys(placeholder.name for placeholder in placeholders_in(content)))
    skipped = f"Its Python objects, which are not read: {listing(objects)}\n  " if objects else ""
    return NoNameFits(
        f"the weights in {path} do not fit the model.\n"
        f"  Missing from the file: {listing(own)}\n"
        f"  Not in the model: {listing(given)}\n"
        f"  {skipped}Name the module that was saved, or save this one's as {_STATE_DICT}."
    )


def _refuse_objects(path: Path, content: object) -> None:
    for placeholder in placeholders_in(content):
        raise holds_object(path, placeholder, _STATE_DICT)


def _is_safetensors(head: bytes) -> bool:
    """Such a file has eight bytes of length, and then a header in JSON."""
    return head[8:].startswith(b"{")


def _uncompiled(name: str) -> str:
    """Without the part that torch.compile adds."""
    return name.replace("_orig_mod.", "")


def _flatten(content: object, name: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(content, Tensor) or name.endswith("_extra_state"):
        yield _uncompiled(name), content
    elif isinstance(content, Mapping | list | tuple):
        items = content.items() if isinstance(content, Mapping) else enumerate(content)
        for key, value in items:
            yield from _flatten(value, f"{name}.{key}" if name else str(key))


def _prefixes(key: str) -> list[str]:
    """For "a.b.c", these are "", "a." and "a.b."."""
    return ["", *(key[: dot.end()] for dot in re.finditer(r"\.", key))]


def _prefix(path: Path, keys: list[str], wanted: set[str], entry: str | None) -> str:
    """The prefix under which most of the wanted names are found."""
    everywhere = Counter(
        prefix for key in keys for prefix in _prefixes(key) if key.removeprefix(prefix) in wanted
    )
    root = f"{entry}." if entry else ""
    if not any(key.startswith(root) for key in keys):
        prefixes = everywhere or dict.fromkeys(prefix for key in keys for prefix in _prefixes(key))
        entries = [prefix[:-1] for prefix in prefixes if prefix]
        raise ValueError(f"{path} has no entry {entry!r}. {suggest(entry, entries)}")

    matches = {prefix: count for prefix, count in everywhere.items() if prefix.startswith(root)}
    most = max(matches.values(), default=0)
    best = [prefix for prefix, count in matches.items() if count == most]
    if not best or root in best:
        return root
    return _choose_prefix(path, best, root)


def _choose_prefix(path: Path, prefixes: list[str], root: str) -> str:
    """Among those that suit the model equally. Only a lone, usual one is taken in silence."""
    usual = [prefix for prefix in prefixes if _USUAL_PREFIX.fullmatch(prefix.removeprefix(root))]
    choices = usual or prefixes
    chosen = choices[0]
    if len(choices) > 1:
        raise ValueError(
            f"{path} holds several sets of weights that suit the model, under "
            f"{listing([repr(prefix[:-1]) for prefix in choices])}. Choose one, as in "
            f"{path.name}:{chosen[:-1]}."
        )
    others = [prefix for prefix in prefixes if prefix != chosen]
    if others or not usual:
        notes = "".join(f" There is another set under {prefix[:-1]!r}." for prefix in others)
        warn(f"took the weights under {chosen[:-1]!r} in {path}.{notes}")
    return chosen


def _load(model: nn.Module, own: dict[str, object], given: dict[str, object], path: Path) -> None:
    misfits = {}
    with_nan = []
    loaded = set()  # By id, since tied weights may be saved under only one of their names.
    for name, value in given.items():
        target = own.get(name)
        if not (isinstance(value, Tensor) and isinstance(target, Tensor)):
            continue
        loaded.add(id(target))
        if value.isnan().any():
            with_nan.append(name)
        if not is_lazy(target) and target.shape != value.shape:
            shapes = f"{list(value.shape)} there, {list(target.shape)} in the model"
            misfits[name] = f"{name} is {shapes}"
        elif target.is_floating_point() and value.dtype == torch.float64:
            target.data = target.data.double()  # Loading would otherwise round the weights.

    fitting = {name: value for name, value in given.items() if name not in misfits}
    result = model.load_state_dict(fitting, strict=False)
    missing = [name for name in result.missing_keys if id(own.get(name)) not in loaded]
    problems = {
        "Missing from the file": missing,
        "Not in the model": result.unexpected_keys,
        "Different shapes (check the constructor's arguments)": list(misfits.values()),
    }
    lines = [f"\n  {title}: {listing(names)}" for title, names in problems.items() if names]
    if lines:
        raise ValueError(
            f"the weights in {path} do not fit the model.{''.join(lines)}\n"
            f"  Build the model as it was trained, or save this one's alone, as {_STATE_DICT}."
        )
    if with_nan:
        warn(f"the weights in {path} have NaN in {listing(with_nan)}.")
