"""The module that averages a penalty over states."""

from typing import Any, Unpack

from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.errors import checked_keywords, warn
from torchcdm.field_module import FieldModule
from torchcdm.fields import Memory, never_compiled, own_modes
from torchcdm.fields.model.sharding import with_whole_weights
from torchcdm.methods import SolverOptions
from torchcdm.regularizer.call import Call, Outcome
from torchcdm.regularizer.catalogue import penalty_class
from torchcdm.regularizer.parallel import synchronised
from torchcdm.regularizer.penalty import Penalty
from torchcdm.regularizer.per_state import read_weights
from torchcdm.regularizer.reference import Reference, ReferenceLike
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
    | `jacobian` | d = ‖A − A_ref‖²_F | d |
    | `ftle` | λ = ln σ_max(M)/horizon | relu(λ − target) |
    | `spectrum` | the first k `qr` exponents over `horizon` | Σᵢ (λᵢ − targetᵢ)² |
    | `mean_spectrum` | the same | none: Σᵢ (mean λᵢ − targetᵢ)², less the variance of that mean |

    Calling the module gives a scalar. `.last` then holds what was measured at each state, detached:
    (B,), or (B, k) for a spectrum. A state that fails is NaN there, and left out of the mean.
    Every argument is also an attribute, which may be set between calls.

    Args:
        field: a flow, called as f(t, x) or f(x). `jacobian`, `ftle` and the spectra also take
            a `Map`. `ftle` and the spectra take an `SDE` or a `Delay` too.
        penalty: the name of the penalty.
        target: one number, or one for each state, (B,). For a spectrum, (k,) is one for each
            exponent, and (B, k) a row for each state. A tensor is read anew on each call, and gets
            a gradient if it requires one.
        horizon: the time, or the steps of a map, over which `ftle` and the spectra measure.
        transient: first advance the states, and the frame of a spectrum, this long with no
            gradient.
        k: how many exponents a spectrum has. None means all.
        probes: estimate with so many probes, by Hutchinson's method or Lanczos's, and form no n×n
            matrix. They and the frame come from torch's global generator.
        reference: what `jacobian` compares with: a field, a `Map`, or Jacobians (B, n, n). None
            means zero.
        reduction: `mean`, `sum`, or `none` for the value at each state.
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
        reference: ReferenceLike | None = None,
        reduction: str = "mean",
        **solver: Unpack[SolverOptions],
    ) -> None:
        super().__init__(field, solver)
        self.last: Tensor | None = None
        self._penalty = penalty_class(penalty).parse(
            penalty,
            target=target,
            horizon=horizon,
            transient=transient,
            k=k,
            probes=probes,
            reference=reference,
            reduction=reduction,
        )
        self._reference_memory: Memory = {}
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

    @property
    def reference(self) -> Reference | None:
        return self._penalty.reference

    @reference.setter
    def reference(self, value: ReferenceLike | None) -> None:
        self._change(reference=value)
        self._reference_memory = {}

    @property
    def reduction(self) -> str:
        return self._penalty.reduction

    @reduction.setter
    def reduction(self, value: str) -> None:
        self._change(reduction=value)

    def extra_repr(self) -> str:
        target = self.target.tolist() if isinstance(self.target, Tensor) else self.target
        horizon = f", horizon={self.horizon:g}" if self.horizon else ""
        return f"penalty={self.penalty!r}, target={target}{horizon}"

    @never_compiled
    @checked_keywords
    @own_modes()
    def forward(
        self,
        x: StateLike,
        t: ArrayLike = 0.0,
        *,
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
    ) -> Tensor:
        """The mean of the penalty over the states, or whatever else `reduction` asks for.

        Args:
            x: the states, (n,) or (B, n).
            t: their time. If it is 1-D, x has a leading axis of time, as the output of `odeint`
                has, and so has `.last`.
            times: each state's own time, (B,), in place of t.
            weights: one for each state, (B,). The mean is then Σwp/Σw.
            lengths: of each state's padded sequence, (B,), counted from step 0 of the `Map`. Its
                exponents are averaged over the steps of the horizon that come before its end.

        Returns:
            A scalar, or (B,) with no reduction. It has gradients for the states and for every
            tensor that the field uses.

        >>> StabilityRegularizer(lambda t, x: t * x, "volume")([[1.0], [1.0]], times=[1, 3]).item()
        5.0
        """
        penalty, found = self._penalty, self._run(x, t, times, lengths)
        self.last = _as_given(found.scores.measured.detach(), found)
        if weights is not None:
            weights = read_weights(weights, found.shape, like=found.scores.costs)
        penalty.check_reduction(found.system, self._warn_once)
        loss = penalty.reduce(found.scores, weights)
        loss = _as_given(loss, found) if loss.ndim else loss
        return synchronised(loss, self.field, found.sources)

    @never_compiled
    @checked_keywords
    @own_modes()
    def measure(
        self,
        x: StateLike,
        t: ArrayLike = 0.0,
        *,
        times: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
    ) -> Tensor:
        """What `.last` would hold after a call, with its graph, for a loss of your own.

        Args:
            x: the states, (n,) or (B, n).
            t: their time, or the times of their leading axis.
            times: each state's own time, (B,), in place of t.
            lengths: of each state's padded sequence, (B,).

        Returns:
            (B,), or (B, k) for a spectrum. A state that fails is NaN.

        >>> StabilityRegularizer(lambda x: -x**3, "volume").measure([[1.0], [2.0]]).tolist()
        [-3.0, -12.0]
        """
        found = self._run(x, t, times, lengths)
        return synchronised(_as_given(found.scores.measured, found), self.field, found.sources)

    def _run(
        self, x: StateLike, t: ArrayLike, times: ArrayLike | None, lengths: ArrayLike | None
    ) -> Outcome:
        field, gathered = with_whole_weights(self.field)
        reference = self.reference
        if callable(reference):
            reference, also_gathered = with_whole_weights(reference)
            gathered += also_gathered
        call = Call(
            field=field,
            memory=self._memory,
            penalty=self._penalty,
            reference=reference,
            reference_memory=self._reference_memory,
            solver=self._solver,
            audits=self._penalty.integrates and self._audit_is_due,
            warn_once=self._warn_once,
        )
        found = call.run(x, t, times, lengths)
        found.sources.extend(gathered)  # Each rank must send a gradient for every one.
        self._calls += 1
        if found.scores.measured.requires_grad:
            self._penalty.check_gradient(found.scores.measured, found.spans, self._warn_once)
        return found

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
        state.pop("_reference_memory", None)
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
        self._reference_memory = {}
        self._warned = set()

    def _warn_if_unused(self, option: str) -> None:
        if not self._penalty.integrates:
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


def _as_given(values: Tensor, found: Outcome) -> Tensor:
    """Flat values, with the leading axes that the states came in."""
    return values if len(found.shape) == 1 else values.reshape((*found.shape, *values.shape[1:]))
