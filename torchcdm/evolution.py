"""Density matrices and frames that evolve along orbits, as modules."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.audit import audit_path
from torchcdm.dynamics import DYNAMICS
from torchcdm.errors import one_of
from torchcdm.field_module import FieldModule
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.layout import State, read_times
from torchcdm.starts import density_factor, read_density, read_frame
from torchcdm.transport import Transport, transport


@dataclass(frozen=True, eq=False, repr=False)
class _Path:
    t: Tensor
    x: State
    status: Tensor

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)[3:]}
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in values.items())
        return (
            f"{type(self).__name__}({len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}; "
            f"{shapes}; {int(self.status.bool().sum())} of {self.status.numel()} members failed)"
        )


@dataclass(frozen=True, eq=False, repr=False)
class DensityPath(_Path):
    """ρ (T, B, n, n), its rate Tr(A₊ρ)/Tr ρ (T, B), and that rate's mean since t[0]."""

    rho: Tensor
    rate: Tensor
    mean_rate: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class FramePath(_Path):
    """The frame (T, B, n, k), each column's rate and mean rate (T, B, k), and √det(V†V) (T, B).

    The volume comes from sums of logarithms. It stays right long after the returned columns have
    become too nearly parallel for a determinant.
    """

    frame: Tensor
    rates: Tensor
    mean_rates: Tensor
    volume: Tensor


class _Evolution(FieldModule):
    _NAMES: ClassVar[tuple[str, ...]]

    def __init__(
        self, field: Any, dynamics: str, adjoint: bool, solver: Mapping[str, object]
    ) -> None:
        super().__init__(field, solver)
        self.adjoint = adjoint
        self.dynamics = dynamics

    @property
    def dynamics(self) -> str:
        return self._name

    @dynamics.setter
    def dynamics(self, value: str) -> None:
        self._name = one_of("dynamics", value, self._NAMES)
        self._dynamics = DYNAMICS["linear" if value == "qr" else value]

    @property
    def adjoint(self) -> bool:
        return self._adjoint

    @adjoint.setter
    def adjoint(self, value: bool) -> None:
        if not isinstance(value, bool):
            raise TypeError(f"adjoint must be True or False, but got {value!r}.")
        self._adjoint = value

    def extra_repr(self) -> str:
        return f"dynamics={self._name!r}, method={self._solver.name!r}"

    def _bind(self, x0: Any, t: Any) -> tuple[System, Tensor, list[float]]:
        times = read_times(t)
        system, x = bind(self.field, x0, times[0], memory=self._memory)
        system.require_flow(type(self).__name__)
        return system, x, times

    def _carry(self, system: System, x: Tensor, units: Tensor, times: list[float]) -> Transport:
        path, record = transport(
            system, self._dynamics, self._solver, self._adjoint, x, units, times
        )
        training = path.growth.requires_grad
        if record is not None and (self._audit_is_due or not training):
            audit_path(record)
        self._calls += 1
        return path

    def _shift(self, path: Transport, growth: Tensor) -> Tensor:
        """The integral of what the generator subtracts, for a state whose own growth is given."""
        if self._dynamics.shift == "trace":
            return path.divergence[..., None] / path.system.n
        return growth if self._dynamics.shift == "rate" else torch.zeros_like(growth)

    def _publish(self, path: Transport, *results: Tensor) -> list[Any]:
        """Times, states, statuses and results in the user's shapes, with NaN after a failure."""
        layout, alive = path.system.layout, path.x.isfinite().all(-1)
        masked = (
            r.where(alive.view(*alive.shape, *[1] * (r.ndim - 2)), torch.nan) for r in results
        )
        head = [path.x.new_tensor(path.times), layout.restore(path.x), layout.squeeze(path.status)]
        return head + [layout.squeeze(result, 1) for result in masked]


class FrameEvolution(_Evolution):
    """Evolve the columns of a frame by v̇ = Gv along each orbit.

    `dynamics` is `linear` (G = A), `normalized` (A − r), `stretch` (A₊ − r), `rotation` (A₋),
    `volume` (A − Tr A/n), `shear` (A₊ − Tr A/n) or `qr`. Only the mean rates of `qr` tend to
    the Lyapunov spectrum. With `adjoint`, steps hold no graph, and the backward pass takes them
    again. Every argument is also an attribute, which may be set between calls.

    >>> path = FrameEvolution(lambda x: -x, "linear")([1.0, 2.0], [0.0, 1.0])
    >>> round(path.volume[-1].log().item(), 6)
    -2.0
    """

    _NAMES = (*DYNAMICS, "qr")

    def __init__(
        self, field: Any, dynamics: str = "rotation", *, adjoint: bool = False, **solver: Any
    ) -> None:
        super().__init__(field, dynamics, adjoint, solver)

    @own_modes()
    def forward(self, x0: Any, t: Any, frame0: Any = None) -> FramePath:
        """`frame0` is (n, k) or (B, n, k), real or complex, and the identity by default."""
        system, x, times = self._bind(x0, t)
        system, x, frame = read_frame(system, x, frame0, independent=self._name == "qr")
        lengths = vector_norm(frame, dim=1)
        path = self._carry(system, x, frame / lengths[:, None], times)
        if self._name == "qr":
            columns, integral = path.basis, path.basis_growth
            frame, volume = columns, torch.ones_like(path.log_volume)
        else:
            columns, integral = path.directions, path.stretching
            shift = self._shift(path, path.growth).expand_as(path.growth)
            frame = columns * (lengths * (path.growth - shift).exp())[..., None, :]
            volume = (path.log_volume - shift.sum(-1) + lengths.log().sum(-1)).exp()
        rates = path.rates(columns)
        return FramePath(*self._publish(path, frame, rates, path.mean(integral, rates), volume))


class DensityEvolution(_Evolution):
    """Evolve a density matrix by ρ̇ = Gρ + ρGᵀ along each orbit.

    `dynamics` is as for `FrameEvolution`, without `qr`. A factor of ρ is what is evolved, so ρ
    stays Hermitian and positive.

    >>> path = DensityEvolution(lambda x: -x)([1.0, 2.0], [0.0, 1.0])
    >>> round(path.mean_rate[-1].item(), 6)
    -1.0
    """

    _NAMES = tuple(DYNAMICS)

    def __init__(
        self, field: Any, dynamics: str = "normalized", *, adjoint: bool = False, **solver: Any
    ) -> None:
        super().__init__(field, dynamics, adjoint, solver)

    @own_modes()
    def forward(self, x0: Any, t: Any, rho0: Any = None) -> DensityPath:
        """`rho0` is (n, n) or (B, n, n), real or complex, and I/n by default."""
        system, x, times = self._bind(x0, t)
        system, x, rho = read_density(system, x, rho0)
        units, weights = density_factor(rho)
        path = self._carry(system, x, units, times)
        # ρ is a weighted sum of the pure states of the columns.
        peak = (2 * path.growth + weights.abs().log()).amax(-1, keepdim=True).detach()
        largest = math.log(torch.finfo(x.dtype).max) - 1
        shares = weights * (2 * path.growth - peak).clamp(max=largest).exp()
        total = shares.sum(-1, keepdim=True)
        shares, growth = shares / total, (peak + total.log()) / 2
        scale = (2 * (growth - self._shift(path, growth))).exp()
        rho = (path.directions * shares[..., None, :]) @ path.directions.mH
        rho = (rho + rho.mH) / 2 * scale[..., None]
        rate = (shares * path.rates(path.directions)).sum(-1)
        turns = self._name == "rotation"
        integral = (shares * path.stretching).sum(-1) if turns else growth[..., 0]
        return DensityPath(*self._publish(path, rho, rate, path.mean(integral, rate)))
