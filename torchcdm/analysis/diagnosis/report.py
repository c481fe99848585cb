"""The result of a diagnosis."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, TypedDict

from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.analysis.diagnosis.checks import Check
from torchcdm.analysis.diagnosis.formatting import (
    MISSING,
    WIDTH,
    Table,
    format_count,
    format_duration,
    format_estimate,
    table_lines,
)
from torchcdm.analysis.diagnosis.orbits import Orbit
from torchcdm.analysis.diagnosis.selection import by_outcome, shown_members
from torchcdm.analysis.provenance import describe_provenance
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.errors import checked_keywords
from torchcdm.io.formats.documents import (
    CheckDocument,
    ReportDocument,
    Words,
    report_json,
    write_report,
)
from torchcdm.problems import PROBLEMS

# A page shows so many members and exponents at most. The JSON has them all.
_PAGE_MEMBERS = 32
_PAGE_EXPONENTS = 20
# A printed report fits on a screen.
_PRINTED_MEMBERS = 8
_PRINTED_EXPONENTS = 6
# Of the members that differ and have no room in the table, so many are listed by number.
_LISTED_MEMBERS = 20
_CHECK_LABELS = {"sum": "sum", "zero": "zero exponent", "drift": "drift"}


class _Setting(TypedDict):
    """The system and the run."""

    n: int
    kind: str  # The name of its problem.
    autonomous: bool
    duration: float
    transient: float


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `diagnose` found. For a single start there is no batch axis, and no list.

    It prints as a table, and shows its plots in a notebook. With A the Jacobian and ⟨·⟩ the mean
    along the orbit, its numbers obey λ₁ + … + λₙ = ⟨Tr A⟩, by Liouville's formula, and
    λ₁ + … + λⱼ ≤ ⟨μ₁ + … + μⱼ⟩, for the falling eigenvalues μ of (A + Aᵀ)/2.

    Attributes:
        spectrum: the exponents (B, k), with their errors and the Kaplan–Yorke dimension.
        verdict: for each member, the kind of motion.
        reason: for each member, the evidence, or what to try.
        positive_sum: (B,), the sum of the exponents that are clearly positive. By Ruelle's
            inequality it bounds the Kolmogorov–Sinai entropy, if k covers them all.
        entropy_flow: (B,), the mean of Tr A, or of ln|det A| for a map. NaN for a `Delay`.
        bounds: (B, k), the mean sums of the 1, ..., k largest `symmetric` rates, which bound the
            sums of as many exponents. NaN unless the system is a flow with no jumps, noise or
            delay, and where A is too large to form.

    >>> import torchcdm as cdm
    >>> report = cdm.diagnose(cdm.Map(lambda x: x / 2), [[1.0], [-3.0]], 100)
    >>> report.verdict
    ['fixed point', 'fixed point']
    >>> round(report.entropy_flow[0].item(), 4)  # ln(1/2)
    -0.6931
    """

    spectrum: Spectrum
    verdict: str | list[str]
    reason: str | list[str]
    positive_sum: Tensor
    entropy_flow: Tensor
    bounds: Tensor
    _errors: dict[str, Tensor] = field(kw_only=True)
    _checks: dict[str, Check] = field(kw_only=True)
    _setting: _Setting = field(kw_only=True)
    _orbits: tuple[Orbit, ...] = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the plots' data, as strict JSON: NaN is None, and infinity a string."""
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
            discrete=self._setting["kind"] == "map",
            autonomous=self._setting["autonomous"],
            duration=self._setting["duration"],
            transient=self._setting["transient"],
        )
        return report_json(document, self.spectrum.to_dict())

    @checked_keywords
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
        members = _shown(self, _PAGE_MEMBERS)
        notes = [*_reasons(self, members), *_left_out(self, members)]
        table = _table(self, members, _PAGE_EXPONENTS)
        figures = report_figures(self.spectrum, self._orbits, members)
        provenance = self.spectrum._provenance
        footer = [] if provenance is None else describe_provenance(provenance)
        return section(headline, _title(self), table, notes, figures, footer)

    def __repr__(self) -> str:
        members = _shown(self, _PRINTED_MEMBERS)
        lines = [_title(self)]
        if len(_listed(self.verdict)) > 1:
            lines.append(_tally(self))
        lines += table_lines(_table(self, members, _PRINTED_EXPONENTS))
        for note in [*_reasons(self, members), *_left_out(self, members)]:
            lines += textwrap.wrap(note, WIDTH, subsequent_indent="  ")
        return "\n".join(lines)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has `discrete` in place of `kind`."""
        setting = dict(state["_setting"])
        if "discrete" in setting:
            setting["kind"] = "map" if setting.pop("discrete") else "flow"
        vars(self).update(state, _setting=setting)


def _listed(words: str | list[str]) -> list[str]:
    return [words] if isinstance(words, str) else words


def _title(report: Report) -> str:
    setting = report._setting
    problem = PROBLEMS[setting["kind"]]
    drive = "an autonomous" if setting["autonomous"] else "a driven"
    variables = format_count(setting["n"], "variable")
    span = format_duration(setting["duration"], problem.time_unit)
    engine = report.spectrum.engine
    provenance = report.spectrum._provenance
    model = "" if provenance is None else f"{provenance.model}, "
    subject = f"{model}{drive} {problem.name} in {variables}"
    return f"Diagnosis of {subject}, over {span} ({engine} engine)"


def _tally(report: Report) -> str:
    verdicts = _listed(report.verdict)
    counts = sorted(((verdicts.count(name), name) for name in set(verdicts)), reverse=True)
    if len(counts) == 1:
        return f"{len(verdicts)} members: all {verdicts[0]}."
    found = ", ".join(f"{count} {name}" for count, name in counts)
    return f"{len(verdicts)} members: {found}."


def _shown(report: Report, most: int) -> list[int]:
    """A member differs by its verdict, or by failing a check."""
    failed = [check.failed.reshape(-1).tolist() for check in report._checks.values()]
    return shown_members(dict(enumerate(zip(_listed(report.verdict), *failed, strict=True))), most)


def _reasons(report: Report, members: list[int]) -> list[str]:
    if isinstance(report.reason, str):
        return [report.reason]
    return [f"Member {i}: {report.reason[i]}" for i in members]


def _left_out(report: Report, members: list[int]) -> list[str]:
    """Says so if the table lacks any, and names those of them whose verdict is not the usual."""
    verdicts = _listed(report.verdict)
    if len(members) == len(verdicts):
        return []
    notes = [f"{len(members)} of the {len(verdicts)} members are shown."]
    for group in by_outcome(dict(enumerate(verdicts)))[1:]:
        if hidden := [member for member in group if member not in members]:
            numbers = ", ".join(map(str, hidden[:_LISTED_MEMBERS]))
            more = len(hidden) - _LISTED_MEMBERS
            rest = f" and {more} more" if more > 0 else ""
            notes.append(f"Also {verdicts[group[0]]}: {numbers}{rest}.")
    return notes


def _table(report: Report, members: list[int], exponents: int) -> Table:
    """A label, then a cell for each of these members. Rows that none has are left out."""
    verdicts, spectrum = _listed(report.verdict), report.spectrum
    size, k = len(verdicts), spectrum.exponents.shape[-1]

    def column(values: Tensor, j: int = 0) -> list[float]:
        return values.reshape(size, -1)[members, j].tolist()

    def estimates(values: Tensor, errors: Tensor, j: int = 0) -> list[str]:
        return list(map(format_estimate, column(values, j), column(errors, j)))

    rows = {}
    if not isinstance(report.verdict, str):
        rows["member"] = list(map(str, members))
    rows["verdict"] = [verdicts[i] for i in members]
    for j in range(min(k, exponents)):
        rows[f"λ{j + 1}"] = estimates(spectrum.exponents, spectrum.stderr, j)
    if k > exponents:
        rows[f"and {k - exponents} more"] = ["..."] * len(members)
    rows["Kaplan–Yorke dimension"] = list(map(format_estimate, column(spectrum.kaplan_yorke)))
    rows["sum of positive exponents"] = list(map(format_estimate, column(report.positive_sum)))
    rows["mean entropy flow rate"] = estimates(report.entropy_flow, report._errors["entropy_flow"])
    rows["symmetric bound on λ1"] = estimates(report.bounds, report._errors["bounds"])
    for name, check in report._checks.items():
        cells = map(_check_cell, column(check.outcome), column(check.value))
        rows[f"check: {_CHECK_LABELS[name]}"] = list(cells)
    return [[label, *cells] for label, cells in rows.items() if set(cells) != {MISSING}]


def _check_cell(outcome: float, value: float) -> str:
    return (MISSING, "passed", f"FAILED by {value:.2g}")[int(outcome)]


def _outcomes(codes: int | list) -> Words:
    if isinstance(codes, list):
        return [_outcomes(code) for code in codes]
    return ("skipped", "passed", "failed")[codes]
