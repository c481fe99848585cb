"""The six penalties, and the module that averages one of them over states."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchcdm.engines import Solver
from torchcdm.engines.memory import available_bytes
from torchcdm.engines.orthonormal import factor, random_frame
from torchcdm.engines.rates import warn_of_coarse_steps
from torchcdm.errors import integer, number, one_of, positive, warn
from torchcdm.fields import Memory, System, own_modes, sample
from torchcdm.fields.markers import require_callable
from torchcdm.fields.pointwise import Sample
from torchcdm.regularizer import instant
from torchcdm.regularizer.horizon import Window
from torchcdm.regularizer.parallel import synchronised
from torchcdm.regularizer.survivors import among_survivors

_PENALTIES = ("stretch", "contraction", "transverse", "volume", "ftle", "spectrum")
_OVER_TIME = ("ftle", "spectrum")
_NOISY = 10  # Lyapunov times, beyond which a chaotic gradient is of no use.
_CALLS_BETWEEN_CHECKS = 100  # Of dt, which training can outgrow.


class StabilityRegularizer(nn.Module):
    """A loss term: the mean of a penalty over the states that it is called on.

    | `penalty` | Measures | Value at one state |
    |---|---|---|
    | `stretch` | s = ‖A₊‖²_F | s |
    | `contraction` | λ = λ_max(A₊) | relu(λ − target) |
    | `transverse` | the same, orthogonal to f where f ≠ 0 | relu(λ − target) |
    | `volume` | Λ = Tr A | (Λ − target)² |
    | `ftle` | λ = ln σ_max(M)/horizon | relu(λ − target) |
    | `spectrum` | the first k `qr` exponents over `horizon` | Σᵢ (λᵢ − targetᵢ)² |

    `ftle` and `spectrum` also take a `Map`. `transient` first advances the states, and the frame
    of `spectrum`, with no gradient. `probes` switches to estimates that form no n×n matrix.
    Probes and the frame come from torch's global generator. `.last` holds what the latest call
    measured at each state, detached. A state that fails is NaN there, and left out of the mean.

    >>> regularizer = StabilityRegularizer(lambda x: -x**3, "contraction", target=-4.0)
    >>> regularizer([[1.0], [2.0]]).item(), regularizer.last.tolist()
    (0.5, [-3.0, -12.0])
    """

    def __init__(
        self,
        field: Any,
        penalty: str,
        *,
        target: Any = 0.0,
        horizon: float | None = None,
        transient: float = 0.0,
        k: int | None = 1,
        probes: int | None = None,
        **solver: Any,
    ) -> None:
        super().__init__()
        require_callable("field", field)
        self.field = field
        self.last: Tensor | None = None
        self._penalty = one_of("penalty", penalty, _PENALTIES)
        self._target = _read_target(target, penalty)
        self._horizon = _read_horizon(horizon, penalty)
        self._transient = positive("transient", transient, or_zero=True)
        self._k = None if k is None else integer("k", k)
        self._probes = None if probes is None else integer("probes", probes)
        self._solver = Solver.parse(solver, engine="torchdiffeq")
        if k != 1 and penalty != "spectrum":
            raise ValueError(f"k counts the exponents of 'spectrum'. {penalty!r} has none: drop k.")
        if self._k is not None:
            self._require_targets(self._k)
        if solver and not (self._horizon or self._transient):
            warn(f"{next(iter(solver))} has no effect: {penalty!r} integrates only a transient.")
        self._memory: Memory = {}
        self._calls = 0
        self._warned: set[str] = set()

    def extra_repr(self) -> str:
        horizon = f", horizon={self._horizon:g}" if self._horizon else ""
        return f"penalty={self._penalty!r}, target={self._target}{horizon}"

    @own_modes()
    def forward(self, x: Any, t: Any = 0.0) -> Tensor:
        """A 1-D `t` means that x has a leading axis of time, as the output of `odeint` has."""
        points = sample(self.field, x, t, self._memory)
        self._require_fit(points)
        frame = self._first_frame(points)
        found = [self._batch(points.system, *batch, frame) for batch in points.batches]
        values, measured = (torch.cat(parts) for parts in zip(*found, strict=True))
        self.last = measured.detach().reshape((*points.shape, *measured.shape[1:]))
        self._calls += 1
        kept = ~values.isnan()
        if failed := int((~kept).sum()):
            warn(
                f"{failed} of {len(kept)} states have no finite penalty, and are left out of the "
                "mean; they are NaN in `.last`. Such a state or its Jacobian is not finite, or its "
                "orbit diverged or stalled, or an exponent is −inf."
            )
        loss = values[kept].mean()
        if loss.requires_grad and self._horizon:
            self._warn_of_noise(measured.detach()[kept])
        states = (states for _, states in points.batches)
        return synchronised(loss, self.field, [*points.system.leaves, *states])

    def _batch(self, system: System, t: float, x: Tensor, frame: Tensor) -> tuple[Tensor, ...]:
        """The penalty and the measured values of states that share a time."""
        shape = (len(x), frame.shape[1]) if self._penalty == "spectrum" else (len(x),)
        failure = x.new_full((len(x),), torch.nan), x.new_full(shape, torch.nan)
        start: tuple[Tensor, ...] | None = x, frame.expand(len(x), -1, -1)
        span = max(self._horizon, self._transient)
        if span and self._calls % _CALLS_BETWEEN_CHECKS == 0:
            warn_of_coarse_steps(system, self._solver, t, x, span)
        if start and self._transient:
            start = among_survivors(partial(self._settle, t), system, *start)
        measure = partial(self._measure, t + self._transient)
        return (start and among_survivors(measure, system, *start)) or failure

    def _settle(self, t: float, system: System, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        return Window(system, self._solver, t, self._transient).settle(x, frame)

    def _measure(self, t: float, system: System, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        target, window = x.new_tensor(self._target), Window(system, self._solver, t, self._horizon)
        match self._penalty:
            case "stretch":
                squares = instant.stretch(system, t, x, self._probes)
                return squares, squares
            case "volume":  # An estimate's square is too large, on average, by its variance.
                trace, variance = instant.volume(system, t, x, self._probes)
                return (trace - target).square() - variance, trace
            case "spectrum":
                exponents, bounds = window.exponents(x, frame)
                if bounds.any():
                    self._warn_once(
                        "one step flattened a tangent vector to round-off, so some exponents are "
                        "only upper bounds, with no useful gradient. Use a smaller k, or float64."
                    )
                return (exponents - target).square().sum(1), exponents
            case "ftle":
                rate = window.ftle(x, self._probes)
            case _:
                rate = instant.fastest_rate(
                    system, t, x, self._probes, transverse=self._penalty == "transverse"
                )
        if rate.requires_grad:
            rate.register_hook(self._warn_of_second_derivatives)
        return (rate - target).relu(), rate

    def _first_frame(self, points: Sample) -> Tensor:
        """One for all the states, so that how they are split into batches does not matter."""
        system, x = points.system, points.batches[0][1]
        if self._penalty != "spectrum":
            return random_frame(system.n, 1, 0, x)  # It only rides along through a transient.
        shape = (1, system.n, system.columns(self._k))
        return factor(torch.randn(shape, dtype=x.dtype, device=x.device))[0][0]

    def _require_fit(self, points: Sample) -> None:
        """The checks that need the field, or the size of the states."""
        system, x = points.system, points.batches[0][1]
        if system.discrete and not self._horizon:
            raise ValueError(
                f"{self._penalty!r} is defined for flows, but the field is a Map. Use 'ftle' or "
                "'spectrum'; 'ftle' with horizon=1 bounds the stretching of one step."
            )
        self._require_targets(system.columns(self._k))
        span = system.span("transient", self._transient, or_zero=True)
        span += system.span("horizon", self._horizon, or_zero=True)
        times = [t for t, _ in points.batches]
        system.require_inputs(min(times), max(times) + span)
        needed = (32 if self._horizon else 8) * x.nbytes * system.n
        dense = self._probes is None and self._penalty != "spectrum"
        if dense and needed > 2**26 and needed > available_bytes(x.device):
            raise ValueError(
                f"the exact {self._penalty!r} penalty needs about {needed / 2**30:.3g} GiB for "
                f"{len(x)} states of {system.n} variables, which is more than is available. Pass "
                "probes=2 for an estimate that forms no matrix."
            )

    def _require_targets(self, k: int) -> None:
        if isinstance(self._target, tuple) and len(self._target) != k:
            raise ValueError(
                f"target has {len(self._target)} entries, but there are k={k} exponents. Pass "
                f"k={len(self._target)}, or one target for each exponent, or one number for all."
            )

    def _warn_of_noise(self, exponents: Tensor) -> None:
        """The mean gradient is ruled by the fastest orbits, so a tenth of them is enough."""
        growth = self._horizon * (exponents if exponents.ndim == 1 else exponents.amax(1))
        if (growth > _NOISY).float().mean() > 0.1:
            self._warn_once(
                f"horizon={self._horizon:g} is over {_NOISY} Lyapunov times for many of these "
                "states. On chaotic orbits the gradient grows exponentially with the horizon, and "
                "is then noise. Use a horizon of a few Lyapunov times, on more states."
            )

    def _warn_of_second_derivatives(self, _: Tensor) -> None:
        if torch.is_grad_enabled():  # In a backward pass, that means create_graph=True.
            self._warn_once(
                f"the gradient of {self._penalty!r} is right, but its second derivatives are not: "
                "they hold the fastest direction fixed."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def _read_target(target: Any, penalty: str) -> float | tuple[float, ...]:
    given = target.tolist() if hasattr(target, "tolist") else target
    if isinstance(given, list | tuple) and penalty == "spectrum":
        return tuple(number("each target", value) for value in given)
    value = number("target", target)
    if value and penalty == "stretch":
        raise ValueError(
            f"'stretch' has no target, but got target={value:g}. To bound the rate of stretching, "
            "use 'contraction'."
        )
    return value


def _read_horizon(horizon: Any, penalty: str) -> float:
    """Zero for a penalty that is measured at one instant."""
    if horizon is None and penalty in _OVER_TIME:
        raise ValueError(
            f"{penalty!r} needs a horizon: the time, or the steps of a Map, to measure growth over."
        )
    if horizon is not None and penalty not in _OVER_TIME:
        raise ValueError(
            f"{penalty!r} is measured at one instant, so it has no use for horizon={horizon!r}. "
            "Drop it, or use 'ftle' or 'spectrum'."
        )
    return 0.0 if horizon is None else positive("horizon", horizon)
