"""The result of a long run."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.analysis.run import Run
from torchcdm.errors import checked_keywords, warn
from torchcdm.io.formats.documents import Provenance, SpectrumDocument, Words, spectrum_json
from torchcdm.io.formats.spectrum import Results, StoredSpectrum, read_spectrum, write_spectrum
from torchcdm.status import Status

# A printed result stays within a screen: so many exponents or members, and so many columns.
_PRINTED_ROWS = 10
_PRINTED_COLUMNS = 3

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".json")


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Lyapunov exponents, in base e per unit of time or per step.

    `lyapunov_spectrum` and `sweep` return one. The exponents are λᵢ = Σ ln Rᵢᵢ / duration, and
    their errors come from overlapping batch means. The dimension is that of Kaplan and Yorke
    (1979), j + (λ₁ + … + λⱼ)/|λⱼ₊₁|, for the last j at which the sum is not negative.

    For one state there is no batch axis B. A sweep puts the axes of its grid before it.

    Attributes:
        exponents: (B, k), falling. NaN for a member that failed.
        stderr: (B, k), their standard errors, which allow for correlation in time. For an SDE
            they include as much of the bias from `dt` as the run can tell from chance.
        status: (B,), each member's `Status`.
        kaplan_yorke: (B,), the dimension, or NaN if k exponents cannot settle it.
        history: (H, B, k), the running estimates. A sweep has H = 0.
        history_t: (H,), their times, counted from the end of the transient.
        engine: the name of the engine that was used.
        grid: from each name in a sweep to its values. It is empty for any other run.

    Example:
        >>> import torchcdm as cdm
        >>> result = cdm.lyapunov_spectrum(lambda x: -2 * x, [[1.0], [3.0]], 3)
        >>> result.exponents.shape, result.to_dict()["status"]
        (torch.Size([2, 1]), ['ok', 'ok'])
    """

    exponents: Tensor
    stderr: Tensor
    status: Tensor
    kaplan_yorke: Tensor
    history: Tensor
    history_t: Tensor
    engine: str
    grid: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    _run: Run | None = field(default=None, kw_only=True)
    _provenance: Provenance | None = field(default=None, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The results without the history, as strict JSON: NaN is None, and -∞ is "-inf"."""
        document = SpectrumDocument(
            exponents=self.exponents,
            stderr=self.stderr,
            kaplan_yorke=self.kaplan_yorke,
            status=_status_names(self.status.tolist()),
            engine=self.engine,
            grid=self.grid,
            provenance=self._provenance,
        )
        return spectrum_json(document)

    @checked_keywords
    def save(self, path: PathLike) -> None:
        """Write a .npz file that NumPy can open, and from which the run can be resumed.

        Args:
            path: the file. One that exists is replaced only once the new one is complete.
        """
        write_spectrum(path, stored_form(self))
        if (suffix := Path(path).suffix.lower()) in _TEXT_SUFFIXES:
            warn(
                f"{str(path)!r} holds a NumPy archive, although its name ends in {suffix}. For "
                "text, write out `to_dict()`, or the tensors `exponents` and `grid`."
            )

    @classmethod
    @checked_keywords
    def load(cls, path: PathLike) -> "Spectrum":
        """Read a saved result onto the CPU.

        Args:
            path: a file that `save` wrote, in this release or an earlier one.
        """
        stored = read_spectrum(path)
        results = stored.results
        return cls(
            exponents=results.exponents,
            stderr=results.stderr,
            status=results.status,
            kaplan_yorke=results.kaplan_yorke,
            history=results.history,
            history_t=results.history_t,
            engine=stored.engine,
            grid=stored.grid,
            _run=None if stored.run is None else Run.from_stored(stored.run),
            _provenance=stored.provenance,
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the provenance as a plain dict, and so does not name its class."""
        return vars(self) | {"_provenance": self._provenance and asdict(self._provenance)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has neither a grid nor a provenance."""
        provenance = state.get("_provenance")
        vars(self).update({"grid": {}} | state, _provenance=provenance and Provenance(**provenance))

    def __repr__(self) -> str:
        shape = self.status.shape
        members = f" of {'×'.join(map(str, shape))} members" if shape else ""
        lines = [f"Lyapunov spectrum{members} ({self.engine} engine)"]
        lines += _one_member(self) if self.status.numel() == 1 else _table_of_members(self)
        if (self.kaplan_yorke.isnan() & (self.status == Status.OK)).any():
            lines.append("  A dimension of nan needs a larger k.")
        return "\n".join(lines)


def stored_form(spectrum: Spectrum) -> StoredSpectrum:
    results = Results(
        exponents=spectrum.exponents,
        stderr=spectrum.stderr,
        status=spectrum.status,
        kaplan_yorke=spectrum.kaplan_yorke,
        history=spectrum.history,
        history_t=spectrum.history_t,
    )
    return StoredSpectrum(
        results=results,
        engine=spectrum.engine,
        run=None if spectrum._run is None else spectrum._run.to_stored(),
        grid=spectrum.grid,
        provenance=spectrum._provenance,
    )


def _one_member(spectrum: Spectrum) -> list[str]:
    """A line for each exponent."""
    exponents, stderr = spectrum.exponents.flatten(), spectrum.stderr.flatten()
    k = len(exponents)
    lines = [
        f"  λ{j + 1:<4}{_estimate(exponents[j], stderr[j])}" for j in range(min(k, _PRINTED_ROWS))
    ]
    if k > _PRINTED_ROWS:
        lines.append(f"  ... and {k - _PRINTED_ROWS} more")
    dimension = float(spectrum.kaplan_yorke)
    status = _status_names(int(spectrum.status))
    lines.append(f"  Kaplan–Yorke dimension {dimension:.4g}, status {status}")
    return lines


def _table_of_members(spectrum: Spectrum) -> list[str]:
    """A line for each member, with its leading exponents."""
    size, k = spectrum.status.numel(), spectrum.exponents.shape[-1]
    exponents, stderr = spectrum.exponents.reshape(size, k), spectrum.stderr.reshape(size, k)
    status, dimension = spectrum.status.flatten(), spectrum.kaplan_yorke.flatten()
    columns = range(min(k, _PRINTED_COLUMNS))
    more = " ..." if k > _PRINTED_COLUMNS else ""

    headings = "".join(f"λ{j + 1}".rjust(13).ljust(23) for j in columns)  # As in `_estimate`.
    places = [_place(spectrum, i) for i in range(min(size, _PRINTED_ROWS))]
    width = max(map(len, ["member", *places]))
    lines = [f"  {'member':>{width}}{headings}{more}  dimension  status"]
    for i, place in enumerate(places):
        estimates = "".join(_estimate(exponents[i, j], stderr[i, j]) for j in columns)
        outcome = _status_names(int(status[i]))
        lines.append(f"  {place:>{width}}{estimates}{more}{dimension[i]:11.4g}  {outcome}")

    if size > _PRINTED_ROWS:
        largest = exponents[status == Status.OK, 0]
        line = f"  ... and {size - _PRINTED_ROWS} more; {size - len(largest)} failed in all."
        if len(largest):
            line += f" λ1 runs from {largest.min():.4g} to {largest.max():.4g}."
        lines.append(line)
    return lines


def _place(spectrum: Spectrum, member: int) -> str:
    """Its indices. Along an axis of a sweep that holds single numbers, its value instead."""
    indices = np.unravel_index(member, spectrum.status.shape)
    words = [str(index) for index in indices]
    for axis, (name, values) in enumerate(spectrum.grid.items()):
        if values.ndim == 1:
            words[axis] = f"{name}={values[indices[axis]].item():g}"
    return ",".join(words)


def _estimate(value: Tensor, error: Tensor) -> str:
    return f"{value:13.6g} ± {error:<7.2g}"


def _status_names(codes: int | list) -> Words:
    if isinstance(codes, list):
        return [_status_names(code) for code in codes]
    return Status(codes).name.lower()
