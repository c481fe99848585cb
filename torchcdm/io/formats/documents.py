"""Results as strict JSON: what `to_dict` gives, and `report.json` and `spectrum.json` hold.

NaN is null, and infinities are "inf" and "-inf". A value for each member is a list, unless the
state had no batch axis.
"""

import io
import json
import math
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any, TypeAlias

from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.files import atomic_write, write_text

REPORT_FORMAT = "torchcdm report"
REPORT_VERSION = 1
COMPARISON_FORMAT = "torchcdm comparison"
COMPARISON_VERSION = 1

_OPTIONAL = ("grid", "provenance")

Words: TypeAlias = str | list["Words"]
"""A text for each member, nested as the members are."""

Setting: TypeAlias = int | float | str | None


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What ran."""

    model: str
    dtype: str
    device: str
    settings: dict[str, Setting]
    versions: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class SpectrumDocument:
    exponents: Tensor
    stderr: Tensor
    kaplan_yorke: Tensor
    status: Words  # "ok", "diverged" or "stalled".
    engine: str
    grid: dict[str, Tensor]  # Left out unless it is a sweep's.
    provenance: Provenance | None  # Left out if the file that it came from had none.


@dataclass(frozen=True, kw_only=True)
class CheckDocument:
    result: Words  # "passed", "failed" or "skipped".
    value: Tensor
    limit: Tensor


@dataclass(frozen=True, kw_only=True)
class ReportDocument:
    """The keys of a report, beside `format`, `version` and those of its `SpectrumDocument`."""

    verdict: str | list[str]
    reason: str | list[str]
    positive_sum: Tensor
    entropy_flow: Tensor
    bounds: Tensor
    entropy_flow_stderr: Tensor
    bounds_stderr: Tensor
    checks: dict[str, CheckDocument]  # "sum", "zero" and "drift".
    n: int
    discrete: bool
    autonomous: bool
    duration: float
    transient: float


@dataclass(frozen=True, kw_only=True)
class ScoreDocument:
    value: float
    baseline: float
    limit: float
    agrees: bool
    finding: str
    details: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class ComparisonDocument:
    """The keys of a comparison, beside `format` and `version`."""

    agrees: bool
    summary: str
    scores: dict[str, ScoreDocument]


def comparison_json(comparison: ComparisonDocument) -> dict[str, Any]:
    return {"format": COMPARISON_FORMAT, "version": COMPARISON_VERSION} | strict(comparison)


def spectrum_json(spectrum: SpectrumDocument) -> dict[str, Any]:
    return {key: value for key, value in strict(spectrum).items() if value or key not in _OPTIONAL}


def report_json(report: ReportDocument, spectrum: dict[str, Any]) -> dict[str, Any]:
    """`spectrum` is from `spectrum_json`. The verdict comes first, for those who read the file."""
    head = {"format": REPORT_FORMAT, "version": REPORT_VERSION}
    verdict = strict({"verdict": report.verdict, "reason": report.reason})
    return head | verdict | spectrum | strict(report)


def write_report(folder: PathLike, report: dict[str, Any], html: str) -> None:
    with atomic_write(Path(folder, "report.json")) as file:
        # In pieces, since the text for a large batch takes far more memory than its numbers.
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        json.dump(report, text, indent=1, allow_nan=False)
        text.write("\n")
        text.detach()  # It flushes, and leaves the file open.
    write_text(Path(folder, "report.html"), html)


def strict(value: object) -> Any:
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
