"""The module that averages a penalty over states."""

from typing import Any, Unpack

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.audit import audit_trial
from torchcdm.errors import checked_keywords, warn
from torchcdm.field_module import FieldModule
from torchcdm.fields import System, own_modes, sample
from torchcdm.fields.pointwise import Sample
from torchcdm.methods import SolverOptions
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.catalogue import penalty_class
from torchcdm.regularizer.horizon import Window
from torchcdm.regularizer.parallel import synchronised
from torchcdm.regularizer.penalty import Penalty
from torchcdm.regularizer.survivors import among_survivors
from torchcdm.regularizer.targets import Target, TargetLike

# Release 0.1 pickled each of these as a private attribute of its own.
_SETTINGS_OF_0_1 = ("penalty", "target", "horizon", "transient", "k", "probes")


@checked_keywords
class StabilityRegularizer(FieldModule):
    """A loss term: the mean of a penalty over the states that it is called on.

    A₊ is the symmetric part of A = ∂f/∂x, and M is the Jacobian of the evolution over `horizon`.

    | `penalty` | Measures | Value at one state |
    |---|---|---|
    | `stretch` | s = ‖A₊‖²_F | s |
    | `contraction` | λ = λ_max(A₊) | relu(λ − target) |
    | `transverse` | the same, orthogonal to f where f ≠ 0 | relu(λ − target) |
    | `volume` | Λ = Tr A | (Λ − target)² |
    | `ftle` | λ = ln σ_max(M)/horizon | relu(λ − target) |
    | `spectrum` | the first k `qr` exponents over `horizon` | Σᵢ (λᵢ − targetᵢ)² |

    Calling the module gives a scalar. `.last` then holds what was measured at each state, detached:
    (B,), or (B, k) for `spectrum`. A state that fails is NaN there, and left out of the mean.
    Every argument is also an attribute, which may be set between calls.

    Args:
        field: a flow, called as f(t, x) or f(x). `ftle` and `spectrum` also take a `Map`.
        penalty: the name of the penalty.
        target: one number, or for `spectrum` one for each exponent. A tensor is read anew on each
            call, and gets a gradient if it requires one.
        horizon: the time, or the steps of a map, over which `ftle` and `spectrum` measure.
        transient: first advance the states, and the frame of `spectrum`, this long with no
            gradient.
        k: how many exponents `spectrum` measures. None means all.
        probes: estimate with so many probes, by Hutchinson's method or Lanczos's, and form no n×n
            matrix. They and the frame come from torch's global generator.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, for the horizon and the transient.
            By default the engine is `auto`, which compiles the loop by the third call.

    >>> regularizer = StabilityRegularizer(lambda x: -x**3, "contraction", target=-4.0)
    >>> regularizer([[1.0], [2.0]]).item(), regularizer.last.tolist()
    (0.5, [-3.0, -12.0])
    """

    _default_engine = "auto"

    def __init__(
        self,
        field: FieldLike,
        penalty: str,
        *,
        target: TargetLike = 0.0,
        horizon: float | None = None,
        transient: float = 0.0,
        k: int | None = 1,
        probes: int | None = None,
        **solver: Unpack[SolverOptions],
    ) -> None:
        super().__init__(field, solver)
        self.last: Tensor | None = None
        self._penalty = penalty_class(penalty).parse(
            penalty, target=target, horizon=horizon, transient=transient, k=k, probes=probes
        )
        self._warned: set[str] = set()
        if solver:
            self._warn_if_unused(next(iter(solver)))

    @property
    def penalty(self) -> str:
        return self._penalty.name

    @penalty.setter
    def penalty(self, value: str) -> None:
        self._change(penalty=value)

    @property
    def target(self) -> Target:
        return self._penalty.target

    @target.setter
    def target(self, value: TargetLike) -> None:
        self._change(target=value)

    @property
    def horizon(self) -> float | None:
        return self._penalty.horizon

    @horizon.setter
    def horizon(self, value: float | None) -> None:
        self._change(horizon=value)

    @property
    def transient(self) -> float:
        return self._penalty.transient

    @transient.setter
    def transient(self, value: float) -> None:
        self._change(transient=value)

    @property
    def k(self) -> int | None:
        return self._penalty.k

    @k.setter
    def k(self, value: int | None) -> None:
        self._change(k=value)

    @property
    def probes(self) -> int | None:
        return self._penalty.probes

    @probes.setter
    def probes(self, value: int | None) -> None:
        self._change(probes=value)

    def extra_repr(self) -> str:
        target = self.target.tolist() if isinstance(self.target, Tensor) else self.target
        horizon = f", horizon={self.horizon:g}" if self.horizon else ""
        return f"penalty={self.penalty!r}, target={target}{horizon}"

    @checked_keywords
    @own_modes()
    def forward(self, x: StateLike, t: ArrayLike = 0.0) -> Tensor:
        """The mean of the penalty over the states.

        Args:
            x: the states, (n,) or (B, n).
            t: their time. If it is 1-D, x has a leading axis of time, as the output of `odeint`
                has, and so has `.last`.

        Returns:
            A scalar, with gradients for the states and for every tensor that the field uses.

        >>> StabilityRegularizer(lambda t, x: t * x, "volume")([[1.0], [1.0]], t=[1.0, 3.0]).item()
        5.0
        """
        points = sample(self.field, x, t, self._memory)
        states = [batch for _, batch in points.batches]
        self._require_fit(points)
        # One frame serves all the states, so that how they are split into batches does not matter.
        frame = self._penalty.first_frame(points.system, like=states[0])
        target = self._penalty.present_target(like=frame)

        found = [self._evaluate(points.system, *batch, frame, target) for batch in points.batches]
        costs = torch.cat([cost for cost, _ in found])
        measured = torch.cat([value.detach() for _, value in found])
        self.last = measured.reshape((*points.shape, *measured.shape[1:]))
        self._calls += 1

        kept = ~costs.isnan()
        _warn_of_failures(kept)
        loss = costs[kept].mean()
        if loss.requires_grad:
            self._penalty.check_gradient(measured[kept], self._warn_once)
        return synchronised(loss, self.field, [*points.system.leaves, *states, target])

    def _require_fit(self, points: Sample) -> None:
        system = points.system
        _, first_states = points.batches[0]
        self._penalty.require_fit(system, first_states)
        transient = system.span("transient", self.transient, or_zero=True)
        horizon = system.span("horizon", self._penalty.span, or_zero=True)
        times = [t for t, _ in points.batches]
        system.require_inputs(min(times), max(times) + transient + horizon)

    def _evaluate(
        self, system: System, t: float, x: Tensor, frame: Tensor, target: Tensor
    ) -> tuple[Tensor, ...]:
        """The costs and the measured values of states that share a time. NaN marks a failure."""
        penalty = self._penalty

        def settle(members: System, x: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
            return Window(members, self._solver, t, penalty.transient).settle(x, frames)

        def evaluate(members: System, x: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
            batch = Batch(members, self._solver, t + penalty.transient, x, frames, self._warn_once)
            return penalty.evaluate(batch, target)

        if self._integrates and self._audit_is_due:
            audit_trial(system, self._solver, t, x, [penalty.transient, penalty.span])

        frames = frame.expand(len(x), -1, -1)
        settled = among_survivors(settle, system, x, frames) if penalty.transient else (x, frames)
        found = None if settled is None else among_survivors(evaluate, system, *settled)
        if found is None:
            shape = (len(x), *penalty.measured_shape(system))
            return x.new_full((len(x),), torch.nan), x.new_full(shape, torch.nan)
        return found

    @property
    def _integrates(self) -> bool:
        return bool(self.horizon or self.transient)

    def _change(self, **changes: Any) -> None:
        settings = _settings_of(self._penalty) | changes
        name = settings.pop("penalty")
        self._penalty = penalty_class(name).parse(name, **settings)

    def _set_option(self, name: str, value: object) -> None:
        before = self._solver
        super()._set_option(name, value)
        if self._solver != before:
            self._warn_if_unused(name)

    def _take_settings(self, state: dict[str, Any]) -> dict[str, object]:
        del state["_warned"]
        if isinstance(state.get("_penalty"), Penalty):
            return _settings_of(state.pop("_penalty"))
        if "_settings" in state:  # Some pickles hold them all in one private object.
            return vars(state.pop("_settings"))
        settings = {name: state.pop(f"_{name}") for name in _SETTINGS_OF_0_1}
        return settings | {"horizon": settings["horizon"] or None}

    def _restore_settings(self, settings: dict[str, Any]) -> None:
        """Without the checks: a checkpoint must open even if its learnt target has become NaN."""
        others = dict(settings)
        name = others.pop("penalty")
        self._penalty = penalty_class(name)(name, **others)
        self._warned = set()

    def _warn_if_unused(self, option: str) -> None:
        if not self._integrates:
            warn(f"{option} has no effect: {self.penalty!r} integrates only a transient.")

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def _settings_of(penalty: Penalty) -> dict[str, Any]:
    """The arguments of `StabilityRegularizer` that give this penalty."""
    settings = dict(vars(penalty))
    settings["penalty"] = settings.pop("name")
    return settings


def _warn_of_failures(kept: Tensor) -> None:
    failed = int((~kept).sum())
    if failed:
        warn(
            f"{failed} of {len(kept)} states have no finite penalty, and are left out of the "
            "mean; they are NaN in `.last`. Such a state or its Jacobian is not finite, or its "
            "orbit diverged or stalled, or an exponent is −inf."
        )
