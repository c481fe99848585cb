"""The description of a job, which a TOML file or the command's flags fill in.

`Config` is the schema. Unlike the saved formats it refuses a key that it does not know, since that
is most likely a slip.
"""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from torchcdm.errors import suggest
from torchcdm.io.reading import MIB, brief, read_lines

VERSION = 1
CONFIG_LIMIT = 1 * MIB

_MOST_VALUES_IN_RANGE = 10**7  # They are held as a list.
_SEED_LIMIT = 2**63  # That of torch's generator.
_UNDECODED = "\ufffd"  # What `read_lines` makes of a letter from a legacy code page.

# Of several errors, that of the lowest rank is reported, and any other kind has rank 0. A misspelt
# key is also a missing one, and the misspelling is the more useful news. An axis is tried as a list
# and as a range, and the complaint about the form that was not meant is noise.
_RANK_OF_ERROR = {"extra_forbidden": -1, "list_type": 1, "model_type": 1}

# From a pattern in a line that is not valid TOML, to the likely remedy.
_TOML_REMEDIES = {
    r"\\": "Write paths with forward slashes.",
    r"[“”‘’]": "Use straight quotes.",
    r"=\s*-?\d+,\d": "Use a decimal point, and put lists in [brackets].",
    r"=\s*[^\W\d]": "Text goes in quotes, and true and false in lower case.",
}

_Positive = Annotated[float, Field(gt=0)]
_Count = Annotated[int, Field(ge=1)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class _Range(_Strict):
    """Evenly spaced values, with both ends included."""

    start: float
    stop: float
    count: Annotated[int, Field(ge=1, le=_MOST_VALUES_IN_RANGE)]

    def values(self) -> list[float]:
        return np.linspace(self.start, self.stop, self.count).tolist()


class Config(_Strict):
    """A key left as None takes the library's default."""

    version: _Count = VERSION
    job: Literal["spectrum", "diagnose", "sweep"] = "spectrum"

    system: Annotated[str, Field(min_length=1)]
    args: dict[str, object] = {}
    weights: str | None = None
    map: bool = False
    inputs: str | None = None

    x0: object
    rows: Literal["members", "system"] | None = None
    dtype: Literal["float32", "float64"] | None = None
    device: str = "cpu"

    duration: _Positive
    transient: Annotated[float, Field(ge=0)] | None = None
    t0: float | None = None
    k: _Count | None = None
    seed: Annotated[int, Field(ge=0, lt=_SEED_LIMIT)] = 0
    method: str | None = None
    dt: _Positive | None = None
    rtol: Annotated[float, Field(ge=0)] | None = None
    atol: Annotated[float, Field(ge=0)] | None = None
    engine: str | None = None
    checkpoint: str | None = None

    grid: dict[str, Annotated[list[float], Field(min_length=1)] | _Range] = {}
    chunk: _Count | None = None

    @field_validator("x0")
    @classmethod
    def _states_or_a_file(cls, x0: object) -> object:
        if isinstance(x0, bool) or not isinstance(x0, str | list | int | float):
            raise ValueError(f"x0 must be a list of numbers or a file's name, but got {brief(x0)}.")
        return x0

    @model_validator(mode="after")
    def _grid_belongs_to_a_sweep(self) -> Self:
        if self.job == "sweep" and not self.grid:
            raise ValueError("a sweep needs a [grid] table, with the values of each parameter.")
        if self.job != "sweep" and (self.grid or self.chunk):
            raise ValueError(f'grid and chunk need job = "sweep", but the job is {self.job!r}.')
        if self.job == "sweep" and self.checkpoint:
            raise ValueError("a sweep takes no checkpoint: it carries on from its own folder.")
        return self

    def options(self) -> dict[str, Any]:
        """The keywords that the library's long runs share."""
        names = {"transient", "t0", "k", "seed", "method", "dt", "rtol", "atol", "engine"}
        return self.model_dump(include=names, exclude_none=True)

    def axes(self) -> dict[str, list[float]]:
        return {
            name: axis.values() if isinstance(axis, _Range) else axis
            for name, axis in self.grid.items()
        }


def read_config(path: Path) -> Config:
    # Spaces pasted from a web page look like plain ones, but TOML does not allow them.
    lines = [_plain_spaces(line) for line in read_lines(path, CONFIG_LIMIT)]
    try:
        keys = tomllib.loads("\n".join(lines) + "\n")
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}.{_quote(lines, error)}") from None
    if _UNDECODED in repr(keys):
        line = _first_undecoded_line(lines)
        raise ValueError(f"{path}, line {line}: a letter is in a legacy code page. Save as UTF-8.")
    try:
        return validate(keys)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def validate(keys: dict[str, object]) -> Config:
    """The keys as a `Config`, or an error about the first one that is wrong."""
    version = keys.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"this config has version {version}, and this torchcdm reads up to version {VERSION}. "
            "Upgrade torchcdm."
        )
    try:
        return Config.model_validate(keys)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: _RANK_OF_ERROR.get(error["type"], 0))
        raise ValueError(_explain(error, keys)) from None


def _explain(error: ErrorDetails, keys: dict[str, object]) -> str:
    kind, place, given = error["type"], error["loc"], error["input"]
    if kind == "value_error":
        return str(error["ctx"]["error"])
    in_axis = place[0] == "grid" and len(place) > 2
    if in_axis:  # After the axis's name comes the form that was tried, which the user never wrote.
        place = place[:2] + place[3:]
    name = ".".join(map(str, place))
    if kind == "extra_forbidden" and "system" not in keys and "x0" not in keys:
        return (
            f"the key {name!r} is not known, and there is no 'system' or 'x0'. If this is an "
            "experiment's config, run it from a checkout with python -m experiments.NAME."
        )
    if kind == "extra_forbidden":
        valid = (_Range if in_axis else Config).model_fields
        return f"the key {name!r} is not known. {suggest(place[-1], valid)}"
    if kind == "missing":
        for table, content in keys.items():
            if isinstance(content, dict) and name in content:
                return f"the key {name!r} is inside [{table}]. Move it above that line."
        return f"the key {name!r} is missing."
    if in_axis and kind in ("list_type", "model_type", "too_short"):
        return (
            f"{name} must be a list of numbers or {{start, stop, count}}, but got {brief(given)}."
        )
    wanted = re.sub(r"^\w+ should", "must", error["msg"]).replace("a valid ", "a ")
    wanted = wanted.replace("a integer", "an integer").replace("dictionary", "table")
    return f"{name} {wanted}, but got {brief(given)}."


def _first_undecoded_line(lines: list[str]) -> int | str:
    for number, line in enumerate(lines, start=1):
        if _UNDECODED in line.partition("#")[0]:
            return number
    return "?"


def _plain_spaces(line: str) -> str:
    """The line with every kind of space made plain, but for those inside quotes."""
    return re.sub(r"""("[^"]*"|'[^']*')|[^\S\t ]""", lambda match: match[1] or " ", line)


def _quote(lines: list[str], error: Exception) -> str:
    """The line that a TOML error points at, and the likely remedy."""
    found = re.search(r"at line (\d+)", str(error))
    if found is None or int(found[1]) > len(lines):
        return ""
    line = lines[int(found[1]) - 1].strip()
    for pattern, remedy in _TOML_REMEDIES.items():
        if re.search(pattern, line):
            return f" The line is {brief(line)}. {remedy}"
    return f" The line is {brief(line)}."
