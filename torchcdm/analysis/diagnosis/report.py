"""The result of a diagnosis."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.analysis.diagnosis.survey import Orbit
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.io.formats.documents import (
    CheckDocument,
    ReportDocument,
    Words,
    report_json,
    write_report,
)

# A page shows so many members and exponents at most. The JSON has them all.
_PAGE_MEMBERS = 32
_PAGE_EXPONENTS = 20
_PRINTED_MEMBERS, _PRINTED_EXPONENTS, _WIDTH = 8, 6, 100
_CHECKS = {"sum": "sum", "zero": "zero exponent", "drift": "drift"}

Table = list[list[str]]


class Check(NamedTuple):
    """A value that should be zero, and how far off it may be. NaN where it does not apply."""

    value: Tensor
    limit: Tensor

    @property
    def failed(self) -> Tensor:
        return self.value.abs() > self.limit

    @property
    def outcome(self) -> Tensor:
        """0 for skipped, 1 for passed and 2 for failed."""
        return (self.value.isfinite() & self.limit.isfinite()) * (1 + self.failed)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `diagnose` found. For a single start there is no batch axis, and no list.

    Attributes:
        spectrum: the exponents, with their errors and the Kaplan–Yorke dimension.
        verdict: for each member, the kind of motion.
        reason: for each member, the evidence, or what to try.
        positive_sum: (B,), the sum of the exponents that are clearly positive.
        entropy_flow: (B,), the mean of Tr A, or of ln|det A| for a map.
        bounds: (B, k), the mean sums of the 1, ..., k largest `symmetric` rates, which bound the
            sums of as many exponents. NaN for a map, and where A is too large to form.
    """

    spectrum: Spectrum
    verdict: str | list[str]
    reason: str | list[str]
    positive_sum: Tensor
    entropy_flow: Tensor
    bounds: Tensor
    _errors: dict[str, Tensor] = field(kw_only=True)
    _checks: dict[str, Check] = field(kw_only=True)
    _setting: dict[str, Any] = field(kw_only=True)
    _orbits: tuple[Orbit, ...] = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the plots' data, as strict JSON."""
        checks = {
            name: CheckDocument(
                result=_outcomes(check.outcome.tolist()), value=check.value, limit=check.limit
            )
            for name, check in self._checks.items()
        }
        document = ReportDocument(
            verdict=self.verdict,
            reason=self.reason,
            positive_sum=self.positive_sum,
            entropy_flow=self.entropy_flow,
            bounds=self.bounds,
            entropy_flow_stderr=self._errors["entropy_flow"],
            bounds_stderr=self._errors["bounds"],
            checks=checks,
            n=self._setting["n"],
            discrete=self._setting["discrete"],
            autonomous=self._setting["autonomous"],
            duration=self._setting["duration"],
            transient=self._setting["transient"],
        )
        return report_json(document, self.spectrum.to_dict())

    def save(self, folder: PathLike) -> None:
        """Write `report.json`, and `report.html`, a self-contained page with the plots.

        Args:
            folder: where to put them. It is made if need be.
        """
        from torchcdm.io.page import page  # It loads matplotlib.

        write_report(folder, self.to_dict(), page(_title(self), self._repr_html_()))

    def _repr_html_(self) -> str:
        from torchcdm.analysis.diagnosis.figures import report_figures  # Both load matplotlib.
        from torchcdm.io.page import section

        verdicts = _listed(self.verdict)
        headline = verdicts[0].capitalize() if len(verdicts) == 1 else _tally(self).rstrip(".")
        notes = _reasons(self, _PAGE_MEMBERS)
        if len(verdicts) > _PAGE_MEMBERS:
            notes.append(f"Only the first {_PAGE_MEMBERS} members are shown.")
        table = _table(self, _PAGE_MEMBERS, _PAGE_EXPONENTS)
        figures = report_figures(self.spectrum, self._orbits, _PAGE_MEMBERS)
        return section(headline, _title(self), table, notes, figures)

    def __repr__(self) -> str:
        verdicts = _listed(self.verdict)
        rows = _table(self, _PRINTED_MEMBERS, _PRINTED_EXPONENTS)
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        across = max(1, (_WIDTH - 2 - widths[0]) // max(widths[1:]))
        lines = [_title(self)]
        for first in range(1, len(widths), across):
            shown = [0, *range(first, min(first + across, len(widths)))]
            lines += [""] * (first > 1)
            lines += ["  " + "".join(row[j].ljust(widths[j]) for j in shown) for row in rows]
        for note in _reasons(self, _PRINTED_MEMBERS):
            lines += textwrap.wrap(note, _WIDTH, subsequent_indent="  ")
        lines += [_tally(self)] * (len(verdicts) > _PRINTED_MEMBERS)
        return "\n".join(line.rstrip() for line in lines)


def _listed(words: str | list[str]) -> list[str]:
    return [words] if isinstance(words, str) else words


def _title(report: Report) -> str:
    setting = report._setting
    kind = "map" if setting["discrete"] else "flow"
    kind = f"an autonomous {kind}" if setting["autonomous"] else f"a driven {kind}"
    unit = "step" if setting["discrete"] else "time unit"
    span = f"{setting['duration']:.10g} {unit}{'s' * (setting['duration'] != 1)}"
    variables = f"{setting['n']} variable{'s' * (setting['n'] > 1)}"
    return f"Diagnosis of {kind} in {variables}, over {span} ({report.spectrum.engine} engine)"


def _tally(report: Report) -> str:
    verdicts = _listed(report.verdict)
    counts = sorted(((verdicts.count(v), v) for v in set(verdicts)), reverse=True)
    found = ", ".join(f"{n} {v}" for n, v in counts) if counts[1:] else f"all {verdicts[0]}"
    return f"{len(verdicts)} members: {found}."


def _reasons(report: Report, members: int) -> list[str]:
    if isinstance(report.reason, str):
        return [report.reason]
    return [f"Member {i}: {reason}" for i, reason in enumerate(report.reason[:members])]


def _table(report: Report, members: int, exponents: int) -> Table:
    """A label, then a cell for each of the first members. Rows that none has are left out."""
    verdicts, spectrum = _listed(report.verdict), report.spectrum
    size, k = len(verdicts), spectrum.exponents.shape[-1]

    def column(values: Tensor, j: int = 0) -> list[float]:
        return values.reshape(size, -1)[:members, j].tolist()

    def estimates(values: Tensor, errors: Tensor, j: int = 0) -> list[str]:
        return list(map(_estimate, column(values, j), column(errors, j)))

    rows = {}
    if not isinstance(report.verdict, str):
        rows["member"] = [str(i) for i in range(min(size, members))]
    rows["verdict"] = verdicts[:members]
    for j in range(min(k, exponents)):
        rows[f"λ{j + 1}"] = estimates(spectrum.exponents, spectrum.stderr, j)
    if k > exponents:
        rows[f"and {k - exponents} more"] = ["..."] * min(size, members)
    rows["Kaplan–Yorke dimension"] = list(map(_estimate, column(spectrum.kaplan_yorke)))
    rows["sum of positive exponents"] = list(map(_estimate, column(report.positive_sum)))
    rows["mean entropy flow rate"] = estimates(report.entropy_flow, report._errors["entropy_flow"])
    rows["symmetric bound on λ1"] = estimates(report.bounds, report._errors["bounds"])
    for name, check in report._checks.items():
        found = zip(column(check.outcome), column(check.value), strict=True)
        rows[f"check: {_CHECKS[name]}"] = [
            ("-", "passed", f"FAILED by {value:.2g}")[int(outcome)] for outcome, value in found
        ]
    return [[label, *cells] for label, cells in rows.items() if set(cells) != {"-"}]


def _estimate(value: float, error: float = math.nan) -> str:
    """With no more digits than the error allows."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if not 1e-6 * abs(value) < error < math.inf:
        return f"{value:.{4 if math.isnan(error) else 6}g}"
    if 1e-6 <= error < 100:
        places = 1 - math.floor(math.log10(error))
        return f"{value:z.{places}f} ± {error:.{places}f}"
    digits = 2 + math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 2), 6)}g}".rstrip(".") + f" ± {error:.2g}"


def _outcomes(codes: int | list) -> Words:
    if isinstance(codes, list):
        return [_outcomes(code) for code in codes]
    return ("skipped", "passed", "failed")[codes]
