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

# What the keys with several forms or families of values may be.
_FORMS = {
    "job": "'spectrum', 'diagnose' or 'sweep', or one of 'trajectory', 'fixed_points', "
    "'periodic_orbit', 'poincare_section', 'attractors' and 'compare'",
    "surface": '"FILE.py:NAME", or a plane such as { index = 2, value = 27 }',
    "observe": '"FILE.py:NAME", or a list of indices such as [0, 2]',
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


class Plane(_Strict):
    """The surface on which the variable with this index has this value."""

    index: Annotated[int, Field(ge=0)]
    value: float = 0.0


class _Reference(_Strict):
    """The true system of a comparison."""

    system: Annotated[str, Field(min_length=1)]
    args: dict[str, object] = {}
    weights: str | None = None
    map: bool = False


_SOLVER_KEYS = {"method", "dt", "rtol", "atol", "engine"}
_RUN_KEYS = _SOLVER_KEYS | {"duration", "transient"}
_SPECTRUM_KEYS = _RUN_KEYS | {"k", "checkpoint", "grid", "chunk"}
# Beside those of the model and its starts, the keys that each job has a use for.
_KEYS_OF_JOB = {
    "spectrum": _SPECTRUM_KEYS,
    "diagnose": _SPECTRUM_KEYS,
    "sweep": _SPECTRUM_KEYS,
    "trajectory": _RUN_KEYS | {"grid", "samples"},
    "fixed_points": {"grid", "k"},
    "periodic_orbit": _SOLVER_KEYS | {"grid", "period"},
    "poincare_section": _RUN_KEYS | {"grid", "surface", "direction"},
    "attractors": _RUN_KEYS | {"grid", "k", "observe"},
    "compare": _RUN_KEYS | {"k", "observe", "reference", "data", "data_dt", "step"},
}
_NEEDED_KEY = {"periodic_orbit": "period", "poincare_section": "surface"}


class Config(_Strict):
    """A key left as None takes the library's default."""

    version: _Count = VERSION
    job: Literal[
        "spectrum",
        "diagnose",
        "sweep",
        "trajectory",
        "fixed_points",
        "periodic_orbit",
        "poincare_section",
        "attractors",
        "compare",
    ] = "spectrum"

    system: Annotated[str, Field(min_length=1)]
    args: dict[str, object] = {}
    weights: str | None = None
    map: bool = False
    inputs: str | None = None

    x0: object
    rows: Literal["members", "system"] | None = None
    dtype: Literal["float32", "float64"] | None = None
    device: str = "cpu"

    duration: _Positive | None  # This and x0 are None only where `validate` lets them be left out.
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

    samples: Annotated[int, Field(ge=2, le=_MOST_VALUES_IN_RANGE)] | None = None
    period: _Positive | None = None
    surface: str | Plane | None = None
    direction: Literal[1, -1, 0] = 1
    observe: str | Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)] | None = None
    reference: _Reference | None = None
    data: str | None = None
    data_dt: _Positive | None = None
    step: _Positive | None = None

    @field_validator("x0")
    @classmethod
    def _states_or_a_file(cls, x0: object) -> object:
        if isinstance(x0, bool) or not isinstance(x0, str | list | int | float | None):
            raise ValueError(f"x0 must be a list of numbers or a file's name, but got {brief(x0)}.")
        return x0

    @model_validator(mode="after")
    def _grid_belongs_to_a_sweep(self) -> Self:
        if self.job == "sweep" and not self.grid:
            raise ValueError("a sweep needs a [grid] table, with the values of each parameter.")
        if self.job in ("spectrum", "diagnose") and (self.grid or self.chunk):
            raise ValueError(f'grid and chunk need job = "sweep", but the job is {self.job!r}.')
        if self.job == "sweep" and self.checkpoint:
            raise ValueError("a sweep takes no checkpoint: it carries on from its own folder.")
        return self

    @model_validator(mode="after")
    def _keys_suit_the_job(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        for key in sorted(given - _KEYS_OF_JOB[self.job]):
            if jobs := [job for job, keys in _KEYS_OF_JOB.items() if key in keys]:
                raise ValueError(
                    f"the job {self.job!r} has no use for the key {key!r}, which belongs to "
                    f"{', '.join(map(repr, jobs))}."
                )
        if (needed := _NEEDED_KEY.get(self.job)) and needed not in given:
            raise ValueError(f"the key {needed!r} is missing.")
        if self.job == "compare" and (self.data is None) == (self.reference is None):
            raise ValueError(
                "a comparison needs either data, a file's name, or a [reference] table."
            )
        if self.data_dt and self.data is None:
            raise ValueError("data_dt is the time between the samples of data, but there are none.")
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
        return Config.model_validate(dict.fromkeys(_may_be_left_out(keys)) | keys)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: _RANK_OF_ERROR.get(error["type"], 0))
        raise ValueError(_explain(error, keys)) from None


def _may_be_left_out(keys: dict[str, object]) -> list[str]:
    """Of the keys that most jobs need. Data give a duration, and whole states a start."""
    if keys.get("job") in ("fixed_points", "periodic_orbit"):
        return ["duration"]
    if keys.get("job") == "compare" and "data" in keys:
        return ["duration"] if "observe" in keys else ["duration", "x0"]
    return []


def _explain(error: ErrorDetails, keys: dict[str, object]) -> str:
    kind, place, given = error["type"], error["loc"], error["input"]
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if place[0] in _FORMS:
        return f"{place[0]} must be {_FORMS[str(place[0])]}, but got {brief(keys[str(place[0])])}."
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
        schema = _Range if in_axis else _Reference if place[:-1] == ("reference",) else Config
        valid = schema.model_fields
        return f"the key {name!r} is not known. {suggest(place[-1], valid)}"
    if kind == "missing":
        for table, content in keys.items():
            if isinstance(content, dict) and name in content:
                return f"the key {name!r} is inside [{table}]. Move it above that line."
        if name == "x0" and "observe" in keys and "data" in keys:
            return "the key 'x0' is missing. With observe, the data do not give the model's start."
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
