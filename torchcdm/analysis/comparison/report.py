"""The result of a comparison."""

import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

from torchcdm.aliases import PathLike
from torchcdm.analysis.comparison.evidence import Evidence
from torchcdm.analysis.comparison.scores import Score
from torchcdm.analysis.diagnosis.formatting import WIDTH, Table, table_lines
from torchcdm.errors import checked_keywords
from torchcdm.io.formats.documents import (
    ComparisonDocument,
    ScoreDocument,
    comparison_json,
    write_report,
)


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It prints as a table, and shows its plots in a notebook.

    Attributes:
        scores: a `Score` under each of `spectrum`, `distribution`, `power`, `valid_time` and
            `jacobian` that the reference supports.

    >>> import torchcdm as cdm
    >>> henon = cdm.systems.Henon()
    >>> data = cdm.Series(cdm.trajectory(henon, [0.3, 0.0], range(1000)).x, dt=1)
    >>> result = cdm.compare(henon, data, [0.1, 0.1], 1000)
    >>> list(result.scores), result.agrees
    (['distribution', 'power', 'valid_time'], True)
    """

    scores: dict[str, Score]
    _title: str = field(kw_only=True)
    _evidence: Evidence = field(kw_only=True)

    @property
    def agrees(self) -> bool:
        """Whether every score does."""
        return all(score.agrees for score in self.scores.values())

    def to_dict(self) -> dict[str, Any]:
        """The scores as strict JSON: NaN is None, and infinity a string."""
        scores = {name: ScoreDocument(**asdict(score)) for name, score in self.scores.items()}
        return comparison_json(
            ComparisonDocument(agrees=self.agrees, summary=_headline(self), scores=scores)
        )

    @checked_keywords
    def save(self, folder: PathLike) -> None:
        """Write `report.json`, and `report.html`, a self-contained page with both side by side.

        Args:
            folder: where to put them. It is made if need be.
        """
        from torchcdm.io.page import page  # It loads matplotlib.

        write_report(folder, self.to_dict(), page(self._title, self._repr_html_()))

    def _repr_html_(self) -> str:
        from torchcdm.analysis.comparison.figures import comparison_figures  # Both load matplotlib.
        from torchcdm.io.page import section

        figures = comparison_figures(self._evidence)
        return section(_headline(self), self._title, _table(self), _findings(self), figures)

    def __repr__(self) -> str:
        lines = [self._title, *table_lines(_table(self))]
        for finding in _findings(self):
            lines += textwrap.wrap(finding, WIDTH, subsequent_indent="  ")
        return "\n".join(lines)


def _headline(comparison: Comparison) -> str:
    differing = [name.replace("_", " ") for name, s in comparison.scores.items() if not s.agrees]
    if not differing:
        return "The model agrees with the reference"
    *others, last = differing
    return f"The model differs in {', '.join(others)}{' and ' if others else ''}{last}"


def _findings(comparison: Comparison) -> list[str]:
    """What differs comes first."""
    return [score.finding for score in sorted(comparison.scores.values(), key=lambda s: s.agrees)]


def _table(comparison: Comparison) -> Table:
    rows = [["score", "value", "baseline", "limit", "outcome"]]
    for name, score in comparison.scores.items():
        figures = (f"{figure:.3g}" for figure in (score.value, score.baseline, score.limit))
        rows.append([name, *figures, "agrees" if score.agrees else "DIFFERS"])
    return rows
