"""Density matrices and frames that evolve along orbits, as modules."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.audit import audit_path
from torchcdm.density.dynamics import FrameDynamics, density_dynamics, frame_dynamics
from torchcdm.density.generator import WHOLE
from torchcdm.density.paths import DensityPath, FramePath
from torchcdm.density.starts import density_factor, read_density, read_frame
from torchcdm.density.transport import Transport, transport
from torchcdm.errors import checked_keywords
from torchcdm.field_module import FieldModule
from torchcdm.fields import System, bind, never_compiled, own_modes
from torchcdm.fields.layout import State, read_times
from torchcdm.fields.model.sharding import with_whole_weights
from torchcdm.methods import SolverOptions


class _Evolution(FieldModule):
    def __init__(
        self, field: FieldLike, dynamics: str, adjoint: bool, solver: Mapping[str, object]
    ) -> None:
        super().__init__(field, solver)
        self.adjoint = adjoint
        self.dynamics = dynamics

    @property
    def dynamics(self) -> str:
        return self._name

    @dynamics.setter
    def dynamics(self, value: str) -> None:
        self._look_up(value)
        self._name = value

    @property
    def adjoint(self) -> bool:
        return self._adjoint

    @adjoint.setter
    def adjoint(self, value: bool) -> None:
        if not isinstance(value, bool):
            raise TypeError(f"adjoint must be True or False, but got {value!r}.")
        self._adjoint = value

    def extra_repr(self) -> str:
        return f"dynamics={self.dynamics!r}, method={self.method!r}"

    @abstractmethod
    def _look_up(self, name: str) -> FrameDynamics:
        """The dynamics of this name, if this kind of evolution has it."""

    def _take_settings(self, state: dict[str, Any]) -> dict[str, object]:
        state.pop("_dynamics", None)  # Release 0.1 kept it beside its name.
        return {"dynamics": state.pop("_name"), "adjoint": state.pop("_adjoint")}

    def _restore_settings(self, settings: dict[str, Any]) -> None:
        self.dynamics = settings["dynamics"]
        self.adjoint = settings["adjoint"]

    def _bind(self, x0: StateLike, t: ArrayLike) -> tuple[System, Tensor, list[float]]:
        times = read_times(t)
        field, _ = with_whole_weights(self.field)
        system, x = bind(field, x0, times[0], memory=self._memory)
        if self._look_up(self.dynamics).generator != WHOLE:
            system.problem.require_flow(
                f"dynamics={self.dynamics!r}, which splits A into A₊ and A₋,",
                "Use 'linear', 'normalized' or 'volume', or 'qr' for a frame.",
            )
        system.problem.require_times("t", times)
        system.problem.require_direction(times[-1] - times[0])
        return system, x, times

    def _transport(
        self, dynamics: FrameDynamics, system: System, x: Tensor, units: Tensor, times: list[float]
    ) -> Transport:
        path, record = transport(
            system,
            x,
            units,
            times,
            generator=dynamics.generator,
            with_trace=dynamics.needs_trace,
            solver=self._solver,
            adjoint=self.adjoint,
        )
        training = path.growth.requires_grad
        if record is not None and (self._audit_is_due or not training):
            audit_path(record)
        self._calls += 1
        return path


@checked_keywords
class FrameEvolution(_Evolution):
    """Evolve the columns of a frame by v̇ = Gv along each orbit, as Das and Green do.

    With A = ∂f/∂x, its parts A₊ and A₋, and each column's rate r = v†A₊v/‖v‖²:

    | `dynamics` | G | Conserves |
    |---|---|---|
    | `linear` | A | |
    | `normalized` | A − r | lengths |
    | `stretch` | A₊ − r | lengths |
    | `rotation` | A₋ | inner products |
    | `volume` | A − Tr A/n | volume |
    | `shear` | A₊ − Tr A/n | volume |
    | `qr` | A, with the frame kept orthonormal | orthonormality |

    Only the mean rates of `qr` tend to the Lyapunov spectrum. Calling the module gives a
    `FramePath`, whose frame is (T, B, n, k). Every argument is also an attribute, which may be set
    between calls.

    A `Map` takes `linear`, `normalized`, `volume` or `qr`, and whole steps as times. A rate is then
    the logarithm of the next step's growth, and a mean rate is per step.

    Args:
        field: a flow, called as f(t, x) or f(x), or a `Map`.
        dynamics: the name of G.
        adjoint: keep no graph of the steps, and take them again in the backward pass.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, which is `torchdiffeq` by default.

    >>> path = FrameEvolution(lambda x: -x, "linear")([1.0, 2.0], [0.0, 1.0])
    >>> round(path.volume[-1].log().item(), 6)
    -2.0
    """

    def __init__(
        self,
        field: FieldLike,
        dynamics: str = "rotation",
        *,
        adjoint: bool = False,
        **solver: Unpack[SolverOptions],
    ) -> None:
        super().__init__(field, dynamics, adjoint, solver)

    @never_compiled
    @checked_keywords
    @own_modes()
    def forward(self, x0: StateLike, t: ArrayLike, frame0: ArrayLike | None = None) -> FramePath:
        """Evolve the states by ẋ = f(t, x), and their frames by v̇ = Gv.

        Args:
            x0: the states at t[0], (n,) or (B, n).
            t: the times of the results, (T,), rising or falling.
            frame0: the first frame, (n, k) or (B, n, k), real or complex. It is I by default.

        Returns:
            A `FramePath`, with `.frame` (T, B, n, k), `.rates` and `.mean_rates` (T, B, k), and
            `.volume` (T, B).

        >>> FrameEvolution(lambda x: -x)([1.0, 2.0], [0.0, 1.0], [[3.0], [4.0]]).frame.shape
        torch.Size([2, 2, 1])
        """
        dynamics = frame_dynamics(self.dynamics)
        system, x, times = self._bind(x0, t)
        system, x, frame = read_frame(system, x, frame0)
        dynamics.require_start(frame)

        lengths = vector_norm(frame, dim=1)
        path = self._transport(dynamics, system, x, frame / lengths[:, None], times)
        evolved = dynamics.frames(path, lengths)
        return FramePath(
            *_orbits(path),
            frame=_for_user(path, evolved.frame),
            rates=_for_user(path, evolved.rates),
            mean_rates=_for_user(path, path.mean(evolved.rate_integrals, evolved.rates)),
            volume=_for_user(path, evolved.volume),
        )

    def _look_up(self, name: str) -> FrameDynamics:
        return frame_dynamics(name)


@checked_keywords
class DensityEvolution(_Evolution):
    """Evolve a density matrix by Das and Green's ρ̇ = Gρ + ρGᵀ along each orbit.

    G is as for `FrameEvolution`, with the rate r = Tr(A₊ρ)/Tr ρ. A factor of ρ is what is evolved,
    so ρ stays Hermitian and positive. Calling the module gives a `DensityPath`, whose ρ is
    (T, B, n, n). Every argument is also an attribute, which may be set between calls.

    A `Map` takes `linear`, `normalized` or `volume`, and whole steps as times. Its rate is
    ½ ln(Tr AρAᵀ/Tr ρ), for the next step.

    Args:
        field: a flow, called as f(t, x) or f(x), or a `Map`.
        dynamics: `linear`, `normalized`, `stretch`, `rotation`, `volume` or `shear`.
        adjoint: keep no graph of the steps, and take them again in the backward pass.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, which is `torchdiffeq` by default.

    >>> path = DensityEvolution(lambda x: -x)([1.0, 2.0], [0.0, 1.0])
    >>> round(path.mean_rate[-1].item(), 6)
    -1.0
    """

    def __init__(
        self,
        field: FieldLike,
        dynamics: str = "normalized",
        *,
        adjoint: bool = False,
        **solver: Unpack[SolverOptions],
    ) -> None:
        super().__init__(field, dynamics, adjoint, solver)

    @never_compiled
    @checked_keywords
    @own_modes()
    def forward(self, x0: StateLike, t: ArrayLike, rho0: ArrayLike | None = None) -> DensityPath:
        """Evolve the states by ẋ = f(t, x), and their densities by ρ̇ = Gρ + ρGᵀ.

        Args:
            x0: the states at t[0], (n,) or (B, n).
            t: the times of the results, (T,), rising or falling.
            rho0: the first density, (n, n) or (B, n, n), real or complex. It is I/n by default.

        Returns:
            A `DensityPath`, with `.rho` (T, B, n, n), and `.rate` and `.mean_rate` (T, B).

        >>> DensityEvolution(lambda x: -x)([1.0, 2.0], [0.0, 1.0], [[1, 0], [0, 0]]).rate.tolist()
        [-1.0, -1.0]
        """
        dynamics = density_dynamics(self.dynamics)
        system, x, times = self._bind(x0, t)
        system, x, rho = read_density(system, x, rho0)

        units, weights = density_factor(rho)
        path = self._transport(dynamics, system, x, units, times)
        evolved = dynamics.densities(path, weights)
        return DensityPath(
            *_orbits(path),
            rho=_for_user(path, evolved.rho),
            rate=_for_user(path, evolved.rate),
            mean_rate=_for_user(path, path.mean(evolved.rate_integral, evolved.rate)),
        )

    def _look_up(self, name: str) -> FrameDynamics:
        return density_dynamics(name)


def _orbits(path: Transport) -> tuple[Tensor, State, Tensor]:
    """The times, the states and the statuses, in the user's shapes."""
    layout = path.system.layout
    return path.x.new_tensor(path.times), layout.restore(path.x), layout.squeeze(path.status)


def _for_user(path: Transport, result: Tensor) -> Tensor:
    """A result (T, B, ...) with NaN after a failure, and no batch axis for one start."""
    finite = path.x.isfinite().all(-1)
    finite = finite.view(*finite.shape, *[1] * (result.ndim - 2))
    return path.system.layout.squeeze(result.where(finite, torch.nan), 1)
