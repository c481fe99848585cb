"""The solver options, which are the same in every call."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypedDict

import torch

from torchcdm.errors import one_of, positive, suggest, warn
from torchcdm.methods.catalogue import METHODS
from torchcdm.methods.method import Method

EngineName = Literal["auto", "fused", "torchdiffeq"]
ENGINES = ("auto", "fused", "torchdiffeq")

_DEFAULT_RTOL_FLOAT64 = 1e-8
_DEFAULT_RTOL_FLOAT32 = 1e-5
# In units of the dtype's precision. Round-off alone would fail a finer tolerance.
_FINEST_RTOL = 4
# Below this tolerance, dopri8's longer steps more than pay for its thirteen stages.
_TIGHT_RTOL = 1e-8
# Beyond this, float64 cannot tell one step's time from the next.
_MOST_STEPS = 1e15
# A span that exceeds a whole number of steps by round-off gets no sliver of a step more. The
# excess may be this fraction of the span, up to this fraction of a step.
_SLIVER_OF_SPAN = 1e-5
_SLIVER_OF_STEP = 1e-3


class SolverOptions(TypedDict, total=False):
    """The keywords that every call which integrates takes as `**solver`. None means the default.

    Attributes:
        method: `rk4` if `dt` is given, `dopri8` if `rtol` is below 10⁻⁸, and otherwise `dopri5`.
        dt: the step of a fixed-step method, or the longest step of an adaptive one.
        rtol: the error allowed in one step. It is 10⁻⁸ in float64, and 10⁻⁵ in float32.
        atol: added to the tolerance of the state. It is 0, so that no default has a unit.
        engine: `fused` to compile the run, `torchdiffeq`, or `auto` for whichever is faster.
    """

    method: str | None
    dt: float | None
    rtol: float | None
    atol: float | None
    engine: EngineName | None


@dataclass(frozen=True)
class Solver:
    """Checked `SolverOptions`."""

    method: str | None = None
    dt: float | None = None
    rtol: float | None = None
    atol: float | None = None
    engine: str = "auto"

    @classmethod
    def parse(cls, options: Mapping[str, object], engine: str = "auto") -> "Solver":
        """From a user's keywords. `engine` is the default of the call that took them."""
        for name in options:
            if name not in SolverOptions.__annotations__:
                choices = suggest(name, SolverOptions.__annotations__)
                raise TypeError(f"{name!r} is not a solver option. {choices}")
        given = {name: value for name, value in options.items() if value is not None}
        solver = cls(
            engine=one_of("engine", given.get("engine", engine), ENGINES),
            method=one_of("method", given["method"], METHODS) if "method" in given else None,
            dt=positive("dt", given["dt"]) if "dt" in given else None,
            rtol=positive("rtol", given["rtol"]) if "rtol" in given else None,
            atol=positive("atol", given["atol"], or_zero=True) if "atol" in given else None,
        )
        if solver.fixed and solver.dt is None:
            raise ValueError(f"method={solver.method!r} takes fixed steps, so it needs dt.")
        if given.keys() & {"rtol", "atol"} and not solver.scheme.uses_tolerance:
            warn(f"rtol and atol have no effect on {solver.name!r}, whose steps are fixed by dt.")
        return solver

    @property
    def name(self) -> str:
        """Of the method that a flow gets."""
        if self.method is not None:
            return self.method
        if self.dt is not None:
            return "rk4"
        if self.rtol is not None and self.rtol < _TIGHT_RTOL:
            return "dopri8"
        return "dopri5"

    @property
    def scheme(self) -> Method:
        """The method that `name` names."""
        return METHODS[self.name]

    @property
    def fixed(self) -> bool:
        return not self.scheme.adaptive

    def pinned(self) -> "Solver":
        """With its method named, so that a change of `rtol` does not change that too."""
        return replace(self, method=self.name)

    def tolerance(self, dtype: torch.dtype) -> float:
        """The relative tolerance, which cannot be finer than the dtype."""
        default = _DEFAULT_RTOL_FLOAT64 if dtype == torch.float64 else _DEFAULT_RTOL_FLOAT32
        return max(self.rtol or default, _FINEST_RTOL * torch.finfo(dtype).eps)

    def steps(self, span: float) -> int | None:
        """How many equal steps cover `span`, or None if the method chooses its own."""
        if self.dt is None:
            return None
        count = abs(span) / self.dt
        if count > _MOST_STEPS:
            raise ValueError(
                f"dt={self.dt:g} is too small to count: a span of {abs(span):g} would take over "
                f"{_MOST_STEPS:.0e} steps. Use a longer dt, or leave it out for adaptive steps."
            )
        if not self.fixed:
            return None
        return math.ceil(count - min(_SLIVER_OF_SPAN * count, _SLIVER_OF_STEP))
