"""The six penalties, and the module that averages one of them over states."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcdm.audit import audit_trial
from torchcdm.engines.memory import available_bytes
from torchcdm.engines.orthonormal import factor, random_frame
from torchcdm.errors import warn
from torchcdm.field_module import FieldModule
from torchcdm.fields import System, own_modes, sample
from torchcdm.fields.pointwise import Sample
from torchcdm.regularizer import instant
from torchcdm.regularizer.horizon import Window
from torchcdm.regularizer.parallel import synchronised
from torchcdm.regularizer.settings import Settings, Target, TargetLike
from torchcdm.regularizer.survivors import among_survivors

_NOISY = 10  # Lyapunov times, beyond which a chaotic gradient is of no use.


class StabilityRegularizer(FieldModule):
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

    Every argument is also an attribute, which may be set between calls. A `target` that is a
    tensor is read anew on each call, and gets a gradient if it requires one.

    >>> regularizer = StabilityRegularizer(lambda x: -x**3, "contraction", target=-4.0)
    >>> regularizer([[1.0], [2.0]]).item(), regularizer.last.tolist()
    (0.5, [-3.0, -12.0])
    """

    def __init__(
        self,
        field: Callable[..., object],
        penalty: str,
        *,
        target: TargetLike = 0.0,
        horizon: float | None = None,
        transient: float = 0.0,
        k: int | None = 1,
        probes: int | None = None,
        **solver: Any,
    ) -> None:
        super().__init__(field, solver)
        self.last: Tensor | None = None
        self._settings = Settings.parse(penalty, target, horizon, transient, k, probes)
        self._warned: set[str] = set()
        if solver:
            self._warn_if_unused(next(iter(solver)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" not in state:  # A pickle of release 0.1 holds each setting by itself.
            given = {field.name: state.pop(f"_{field.name}") for field in fields(Settings)}
            given["horizon"] = given["horizon"] or None
            state["_settings"] = Settings.parse(**given)
        super().__setstate__(state)

    @property
    def penalty(self) -> str:
        return self._settings.penalty

    @penalty.setter
    def penalty(self, value: str) -> None:
        self._change(penalty=value)

    @property
    def target(self) -> Target:
        return self._settings.target

    @target.setter
    def target(self, value: TargetLike) -> None:
        self._change(target=value)

    @property
    def horizon(self) -> float | None:
        return self._settings.horizon

    @horizon.setter
    def horizon(self, value: float | None) -> None:
        self._change(horizon=value)

    @property
    def transient(self) -> float:
        return self._settings.transient

    @transient.setter
    def transient(self, value: float) -> None:
        self._change(transient=value)

    @property
    def k(self) -> int | None:
        return self._settings.k

    @k.setter
    def k(self, value: int | None) -> None:
        self._change(k=value)

    @property
    def probes(self) -> int | None:
        return self._settings.probes

    @probes.setter
    def probes(self, value: int | None) -> None:
        self._change(probes=value)

    def extra_repr(self) -> str:
        target = self.target.tolist() if isinstance(self.target, Tensor) else self.target
        horizon = f", horizon={self.horizon:g}" if self.horizon else ""
        return f"penalty={self.penalty!r}, target={target}{horizon}"

    @own_modes()
    def forward(self, x: Any, t: Any = 0.0) -> Tensor:
        """A 1-D `t` means that x has a leading axis of time, as the output of `odeint` has."""
        points = sample(self.field, x, t, self._memory)
        self._require_fit(points)
        frame = self._first_frame(points)
        target = self._settings.present_target(frame)
        found = [self._batch(points.system, *batch, frame, target) for batch in points.batches]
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
        if loss.requires_grad and self._settings.span:
            self._warn_of_noise(measured.detach()[kept])
        states = (states for _, states in points.batches)
        return synchronised(loss, self.field, [*points.system.leaves, *states, target])

    def _batch(
        self, system: System, t: float, x: Tensor, frame: Tensor, target: Tensor
    ) -> tuple[Tensor, ...]:
        """The penalty and the measured values of states that share a time."""
        shape = (len(x), frame.shape[1]) if self.penalty == "spectrum" else (len(x),)
        failure = x.new_full((len(x),), torch.nan), x.new_full(shape, torch.nan)
        start: tuple[Tensor, ...] | None = x, frame.expand(len(x), -1, -1)
        span = max(self._settings.span, self.transient)
        if span and self._audit_is_due:
            audit_trial(system, self._solver, t, x, [self.transient, self._settings.span])
        if start and self.transient:
            start = among_survivors(partial(self._settle, t), system, *start)
        measure = partial(self._measure, t + self.transient, target)
        return (start and among_survivors(measure, system, *start)) or failure

    def _settle(self, t: float, system: System, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        return Window(system, self._solver, t, self.transient).settle(x, frame)

    def _measure(
        self, t: float, target: Tensor, system: System, x: Tensor, frame: Tensor
    ) -> tuple[Tensor, Tensor]:
        window = Window(system, self._solver, t, self._settings.span)
        match self.penalty:
            case "stretch":
                squares = instant.stretch(system, t, x, self.probes)
                return squares, squares
            case "volume":  # An estimate's square is too large, on average, by its variance.
                trace, variance = instant.volume(system, t, x, self.probes)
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
                rate = window.ftle(x, self.probes)
            case _:
                rate = instant.fastest_rate(
                    system, t, x, self.probes, transverse=self.penalty == "transverse"
                )
        if rate.requires_grad:
            rate.register_hook(self._warn_of_second_derivatives)
        return (rate - target).relu(), rate

    def _first_frame(self, points: Sample) -> Tensor:
        """One for all the states, so that how they are split into batches does not matter."""
        system, x = points.system, points.batches[0][1]
        if self.penalty != "spectrum":
            return random_frame(system.n, 1, 0, x)  # It only rides along through a transient.
        shape = (1, system.n, system.columns(self.k))
        return factor(torch.randn(shape, dtype=x.dtype, device=x.device))[0][0]

    def _require_fit(self, points: Sample) -> None:
        """The checks that need the field, or the size of the states."""
        system, x = points.system, points.batches[0][1]
        if not self._settings.span:
            system.problem.require_flow(
                repr(self.penalty),
                "Use 'ftle' or 'spectrum'; 'ftle' with horizon=1 bounds the stretching of one "
                "step.",
            )
        self._settings.require_targets(system.columns(self.k))
        span = system.span("transient", self.transient, or_zero=True)
        span += system.span("horizon", self._settings.span, or_zero=True)
        times = [t for t, _ in points.batches]
        system.require_inputs(min(times), max(times) + span)
        needed = (32 if self._settings.span else 8) * x.nbytes * system.n
        dense = self.probes is None and self.penalty != "spectrum"
        if dense and needed > 2**26 and needed > available_bytes(x.device):
            raise ValueError(
                f"the exact {self.penalty!r} penalty needs about {needed / 2**30:.3g} GiB for "
                f"{len(x)} states of {system.n} variables, which is more than is available. Pass "
                "probes=2 for an estimate that forms no matrix."
            )

    def _change(self, **changes: Any) -> None:
        self._settings = Settings.parse(**vars(self._settings) | changes)

    def _set_option(self, name: str, value: object) -> None:
        before = self._solver
        super()._set_option(name, value)
        if self._solver != before:
            self._warn_if_unused(name)

    def _warn_if_unused(self, option: str) -> None:
        if not (self.horizon or self.transient):
            warn(f"{option} has no effect: {self.penalty!r} integrates only a transient.")

    def _warn_of_noise(self, exponents: Tensor) -> None:
        """The mean gradient is ruled by the fastest orbits, so a tenth of them is enough."""
        growth = self._settings.span * (exponents if exponents.ndim == 1 else exponents.amax(1))
        if (growth > _NOISY).float().mean() > 0.1:
            self._warn_once(
                f"the horizon is over {_NOISY} Lyapunov times for many of these states. On chaotic "
                "orbits the gradient grows exponentially with the horizon, and is then noise. Use "
                "a horizon of a few Lyapunov times, on more states."
            )

    def _warn_of_second_derivatives(self, _: Tensor) -> None:
        if torch.is_grad_enabled():  # In a backward pass, that means create_graph=True.
            self._warn_once(
                f"the gradient of {self.penalty!r} is right, but its second derivatives are not: "
                "they hold the fastest direction fixed."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)
