"""The solver options, which are the same in every call."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torchdiffeq._impl.odeint import SOLVERS
from torchdiffeq._impl.solvers import FixedGridODESolver

from torchcdm.errors import one_of, positive, suggest, warn

ENGINES = ("auto", "fused", "torchdiffeq")
_MOST_STEPS = 1e15  # Beyond this, float64 cannot tell one step's time from the next.


@dataclass(frozen=True)
class Solver:
    """Checked solver options. With an adaptive method, `dt` is the longest step allowed."""

    method: str | None = None
    dt: float | None = None
    rtol: float | None = None
    atol: float | None = None
    engine: str = "auto"

    @classmethod
    def parse(cls, options: Mapping[str, Any], engine: str = "auto") -> "Solver":
        names = [field.name for field in fields(cls)]
        for name in options:
            if name not in names:
                raise TypeError(f"{name!r} is not a solver option. {suggest(name, names)}")
        given: dict[str, Any] = {"engine": engine}
        given |= {name: value for name, value in options.items() if value is not None}
        one_of("engine", given["engine"], ENGINES)
        if "method" in given:
            one_of("method", given["method"], SOLVERS)
        for name in given.keys() & {"dt", "rtol", "atol"}:
            given[name] = positive(name, given[name], or_zero=name == "atol")
        solver = cls(**given)
        if solver.fixed and solver.dt is None:
            raise ValueError(f"method={solver.method!r} takes fixed steps, so it needs dt.")
        if solver.fixed and given.keys() & {"rtol", "atol"} and "adams" not in solver.name:
            warn(f"rtol and atol have no effect on {solver.name!r}, whose steps are fixed by dt.")
        return solver

    @property
    def name(self) -> str:
        return self.method or ("dopri5" if self.dt is None else "rk4")

    @property
    def fixed(self) -> bool:
        return issubclass(SOLVERS[self.name], FixedGridODESolver)

    def tolerance(self, dtype: torch.dtype) -> float:
        """The relative tolerance, which cannot be finer than the dtype."""
        default = 1e-8 if dtype == torch.float64 else 1e-5
        return max(self.rtol or default, 4 * torch.finfo(dtype).eps)

    def steps(self, span: float, discrete: bool) -> int | None:
        """How many equal steps cover `span`, or None if the method chooses its own."""
        if discrete:
            return round(span)
        if self.dt is not None and abs(span) > _MOST_STEPS * self.dt:
            raise ValueError(
                f"dt={self.dt:g} is too small to count: a span of {abs(span):g} would take over "
                f"{_MOST_STEPS:.0e} steps. Use a longer dt, or leave it out for adaptive steps."
            )
        if self.dt is None or not self.fixed:
            return None
        ratio = abs(span) / self.dt
        return math.ceil(ratio - min(1e-5 * ratio, 1e-3))  # No sliver of a step from round-off.

    def require_no_stepping(self) -> None:
        """A map has nothing to integrate."""
        given = [name for name in ("method", "dt", "rtol", "atol") if getattr(self, name)]
        if given:
            raise ValueError(f"a Map takes whole steps, so it has no use for {given[0]}: drop it.")
