"""Opening a checkpoint without running any code in it, and finding a model's weights there."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchcdm.errors import suggest, warn
from torchcdm.io.reading import GIB, check_file, listing

WEIGHTS_LIMIT = 16 * GIB

_USUAL = re.compile(r"((state_dict|model(_state(_dict)?)?|net|network|module|weights|params)\.)*")


def open_tensors(path: Path) -> Any:
    """The content of a PyTorch or safetensors file, on the CPU."""
    head = check_file(path, WEIGHTS_LIMIT)
    try:
        if head[8:9] == b"{":
            return safetensors.torch.load_file(path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged pickle can raise nearly anything.
        found = re.search(r"GLOBAL ([\w.]+)|TorchScript", str(error))
        if found is None:
            raise ValueError(
                f"{path} is damaged, or was not written by torch.save or safetensors."
            ) from None
        raise ValueError(
            f"{path} holds a Python object ({found[1] or found[0]}), and opening that could run "
            "code. Only tensors and plain containers are read (weights_only=True): save the "
            "tensors alone, as in torch.save(model.state_dict(), path)."
        ) from None


def load_weights(model: nn.Module, path: Path, entry: str | None = None) -> None:
    """Load all of the model's weights from a checkpoint, or list what does not fit.

    Nesting and prefixes are one thing here: {"state_dict": {"module.w": ...}} is read as
    "state_dict.module.w", and the weights are sought under every prefix, or under `entry`.
    """
    content = open_tensors(path)
    try:
        saved = dict(_flatten(content))
    except RecursionError:
        raise ValueError(f"{path} holds a container that contains itself.") from None
    if not saved or "" in saved:
        raise ValueError(f"{path} holds a {type(content).__name__}, but no state dict of tensors.")
    own = model.state_dict(keep_vars=True)
    if not own:
        raise ValueError(f"weights were given in {path}, but the model has no place for any.")
    names = {_uncompiled(name): name for name in own}
    prefix = _prefix(path, saved, list(names), entry)
    inside = {key.removeprefix(prefix): saved[key] for key in saved if key.startswith(prefix)}
    _load(model, own, {names.get(key, key): value for key, value in inside.items()}, path)


def _uncompiled(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _flatten(content: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(content, Tensor) or name.endswith("_extra_state"):
        yield _uncompiled(name), content
    elif isinstance(content, Mapping | list | tuple):
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _flatten(value, f"{name}.{key}" if name else str(key))


def _splits(key: str) -> Iterator[tuple[str, str]]:
    for cut in (0, *(dot.end() for dot in re.finditer(r"\.", key))):
        yield key[:cut], key[cut:]


def _prefix(path: Path, saved: dict[str, Any], names: list[str], entry: str | None) -> str:
    """The prefix under which most of the model's names are found."""
    start = f"{entry}." if entry else ""
    keys = [key for key in saved if key.startswith(start)]
    if not keys:
        entries = dict.fromkeys(
            prefix[:-1] for key in saved for prefix, _ in _splits(key) if prefix
        )
        raise ValueError(f"{path} has no entry {entry!r}. {suggest(entry, entries)}")
    wanted = set(names)
    hits = Counter(
        prefix
        for key in keys
        for prefix, name in _splits(key)
        if name in wanted and prefix.startswith(start)
    )
    if not hits:
        return start
    most = max(hits.values())
    best = [prefix for prefix, count in hits.items() if count == most]
    usual = [prefix for prefix in best if _USUAL.fullmatch(prefix.removeprefix(start))]
    choices = [start] if start in best else usual or best
    if len(choices) > 1:
        raise ValueError(
            f"{path} holds several sets of weights that suit the model, under "
            f"{listing([repr(p[:-1]) for p in choices])}. Choose one, as in "
            f"{path.name}:{choices[0][:-1]}."
        )
    chosen = choices[0]
    if (len(best) > 1 or not usual) and chosen != start:
        others = "".join(f" There is another set under {p[:-1]!r}." for p in best if p != chosen)
        warn(f"took the weights under {chosen[:-1]!r} in {path}.{others}")
    return chosen


def _load(model: nn.Module, own: dict[str, Any], given: dict[str, Any], path: Path) -> None:
    pairs = {
        name: (own[name], value)
        for name, value in given.items()
        if isinstance(value, Tensor) and isinstance(own.get(name), Tensor)
    }
    shapes = {}
    for name, (target, value) in pairs.items():
        if not is_lazy(target) and target.shape != value.shape:
            shapes[name] = f"{name} is {list(value.shape)} there, {list(target.shape)} in the model"
        elif target.is_floating_point() and value.dtype == torch.float64:
            target.data = target.data.double()  # Loading would otherwise round the weights.
    result = model.load_state_dict(
        {k: v for k, v in given.items() if k not in shapes}, strict=False
    )
    loaded = {id(target) for target, _ in pairs.values()}  # Tied weights may be saved only once.
    problems = {
        "Missing from the file": [k for k in result.missing_keys if id(own.get(k)) not in loaded],
        "Not in the model": result.unexpected_keys,
        "Different shapes (check the constructor's arguments)": list(shapes.values()),
    }
    lines = [f"\n  {title}: {listing(keys)}" for title, keys in problems.items() if keys]
    if lines:
        raise ValueError(f"the weights in {path} do not fit the model.{''.join(lines)}")
    if broken := [name for name, (_, value) in pairs.items() if value.isnan().any()]:
        warn(f"the weights in {path} have NaN in {listing(broken)}.")
