"""The result of a long run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchcdm.analysis.archive import Path, read_archive, strict, write_archive
from torchcdm.analysis.run import Run
from torchcdm.status import Status

_FORMAT, _VERSION = "torchcdm spectrum", 2
_TENSORS = ("exponents", "stderr", "status", "kaplan_yorke", "history", "history_t")
_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Lyapunov exponents, in base e per unit of time or per step.

    Attributes:
        exponents: (B, k), falling. NaN for a member that failed.
        stderr: (B, k), their standard errors, which allow for correlation in time.
        status: (B,), each member's `Status`.
        kaplan_yorke: (B,), the dimension, or NaN if k exponents cannot settle it.
        history: (H, B, k), the running estimates.
        history_t: (H,), their times, counted from the end of the transient.
        engine: the name of the engine that was used.
    """

    exponents: Tensor
    stderr: Tensor
    status: Tensor
    kaplan_yorke: Tensor
    history: Tensor
    history_t: Tensor
    engine: str
    _run: Run | None = field(default=None, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The results without the history, as strict JSON."""
        numbers = {n: strict(getattr(self, n)) for n in ("exponents", "stderr", "kaplan_yorke")}
        return numbers | {"status": _names(self.status.tolist()), "engine": self.engine}

    def save(self, path: Path) -> None:
        """Write a .npz file that NumPy can open, and from which the run can be resumed."""
        settings, state = self._run.flatten() if self._run else (None, {})
        tensors = {name: getattr(self, name) for name in _TENSORS}
        tensors |= {f"run_{name}": tensor for name, tensor in state.items()}
        write_archive(path, _FORMAT, _VERSION, {"engine": self.engine, "run": settings}, tensors)

    @classmethod
    def load(cls, path: Path) -> "Spectrum":
        """Read what `save` wrote, onto the CPU."""
        header, tensors = read_archive(path, _FORMAT, _VERSION)
        state = {name[4:]: tensor for name, tensor in tensors.items() if name.startswith("run_")}
        try:
            unflatten = Run.unflatten_version_1 if header["version"] == 1 else Run.unflatten
            run = unflatten(header["run"], state) if header["run"] else None
            return cls(
                **{name: tensors[name] for name in _TENSORS}, engine=header["engine"], _run=run
            )
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: it lacks {error}.") from error

    def __repr__(self) -> str:
        k, shape, size = self.exponents.shape[-1], self.status.shape, self.status.numel()
        members = f" of {'×'.join(map(str, shape))} members" if shape else ""
        lines = [f"Lyapunov spectrum{members} ({self.engine} engine)"]
        exponents, stderr = self.exponents.reshape(size, k), self.stderr.reshape(size, k)
        status, dimension = self.status.flatten(), self.kaplan_yorke.flatten()

        def estimate(i: int, j: int) -> str:
            return f"{exponents[i, j]:13.6g} ± {stderr[i, j]:<7.2g}"

        if size == 1:
            lines += [f"  λ{j + 1:<4}{estimate(0, j)}" for j in range(min(k, _ROWS))]
            lines += [f"  ... and {k - _ROWS} more"] * (k > _ROWS)
            ending = f"{dimension[0]:.4g}, status {_names(int(status))}"
            lines.append(f"  Kaplan–Yorke dimension {ending}")
        else:
            shown, more = range(min(k, 3)), " ..." * (k > 3)
            heads = "".join(f"{f'λ{j + 1}':>13}{'':10}" for j in shown)
            lines.append(f"  member{heads}{more}  dimension  status")
            for i in range(min(size, _ROWS)):
                place = ",".join(map(str, np.unravel_index(i, shape)))
                row = "".join(estimate(i, j) for j in shown)
                lines.append(
                    f"  {place:>6}{row}{more}{dimension[i]:11.4g}  {_names(int(status[i]))}"
                )
        if size > _ROWS:
            top, failed = exponents[status == Status.OK, 0], int(status.bool().sum())
            extent = f" λ1 runs from {top.min():.4g} to {top.max():.4g}." if len(top) else ""
            lines.append(f"  ... and {size - _ROWS} more; {failed} failed in all.{extent}")
        if (dimension.isnan() & (status == Status.OK)).any():
            lines.append("  A dimension of nan needs a larger k.")
        return "\n".join(lines)


def _names(status: Any) -> Any:
    return [_names(s) for s in status] if isinstance(status, list) else Status(status).name.lower()
