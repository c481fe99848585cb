"""What every penalty must say about itself, and what most of them leave as it is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchcdm.engines.memory import available_bytes
from torchcdm.engines.orthonormal import random_frame
from torchcdm.errors import integer, one_of, positive
from torchcdm.fields import System
from torchcdm.problems import IteratedMap
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.per_state import Shape, fits
from torchcdm.regularizer.reduction import REDUCTIONS, Scores, reduced
from torchcdm.regularizer.reference import Reference, ReferenceLike
from torchcdm.regularizer.survivors import nan_where_undefined
from torchcdm.regularizer.targets import Target, TargetLike, read_target, shape_of, to_tensor

# Less than this many bytes always fits, and asking the machine would slow every small call.
_SURELY_AVAILABLE = 2**26


@dataclass(frozen=True)
class Measurement:
    """A quantity at each state. If it is a random estimate, it has a variance."""

    value: Tensor
    variance: Tensor | float = 0.0


@dataclass(frozen=True)
class Penalty(ABC):
    """A cost at each state, with the settings that the user gave for it.

    A penalty extends `InstantPenalty` or `HorizonPenalty`, and defines `measure` and `cost`. The
    other methods suit one that measures one number, and has one as each state's target.
    """

    # How many n×n matrices it holds for each state, graph included, unless it is given `probes`.
    matrices_without_probes: ClassVar[int] = 0
    # If it has no target, what to tell a user who gives one.
    advice_for_a_target: ClassVar[str | None] = None

    name: str
    target: Target
    horizon: float | None
    transient: float
    k: int | None
    probes: int | None
    reference: Reference | None = None
    reduction: str = "mean"

    @abstractmethod
    def measure(self, batch: Batch) -> Measurement:
        """The quantity that `.last` holds, (B, *measured_shape). It is NaN where a state fails."""

    @abstractmethod
    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        """The value of the penalty at each state, (B,)."""

    # Its settings.

    @classmethod
    def parse(
        cls,
        name: str,
        *,
        target: TargetLike,
        horizon: float | None,
        transient: float,
        k: int | None,
        probes: int | None,
        reference: ReferenceLike | None,
        reduction: str,
    ) -> Self:
        """From a user's arguments, which it checks."""
        transient = positive("transient", transient, or_zero=True)
        penalty = cls(
            name=name,
            target=read_target(target),
            horizon=cls.read_horizon(name, horizon),
            transient=transient,
            k=None if k is None else integer("k", k),
            probes=None if probes is None else integer("probes", probes),
            reference=None if reference is None else cls.read_reference(name, reference, transient),
            reduction=one_of("reduction", reduction, REDUCTIONS),
        )
        penalty.check_settings()
        return penalty

    @classmethod
    def read_reference(cls, name: str, reference: ReferenceLike, transient: float) -> Reference:
        raise ValueError(f"{name!r} has no use for a reference. Drop it, or use 'jacobian'.")

    @classmethod
    @abstractmethod
    def read_horizon(cls, name: str, horizon: float | None) -> float | None: ...

    def check_settings(self) -> None:
        """Refuse those that it has no use for, or that contradict each other."""
        if self.k != 1:
            raise ValueError(
                f"k counts the exponents of 'spectrum'. {self.name!r} has none: drop k."
            )
        if self.advice_for_a_target and to_tensor(self.target, torch.zeros((), device="cpu")).any():
            raise ValueError(
                f"{self.name!r} has no target, but got target={self.target!r:.80}. "
                f"{self.advice_for_a_target}"
            )

    @property
    def span(self) -> float:
        """The horizon, which is zero for a penalty that is measured at one instant."""
        return self.horizon or 0.0

    @property
    def integrates(self) -> bool:
        return bool(self.horizon or self.transient)

    # One call.

    def present_targets(self, system: System, states: Shape, like: Tensor) -> Tensor:
        """One for each state, flat, with its graph. A tensor is checked again, as it may change."""
        own = self.measured_shape(system)
        if isinstance(self.target, float):
            return like.new_full((math.prod(states), *own), self.target)
        target = read_target(self.target)
        given = shape_of(target)
        leading = given[: len(given) - len(own)] if given else ()
        if not fits(leading, states):
            raise ValueError(
                f"target must be one real number, or hold one for each state in shape "
                f"{(*states, *own)}, but has shape {given}."
            )
        values = to_tensor(target, like)
        if math.prod(leading) == 1:
            return values.reshape(given[len(leading) :]).expand(math.prod(states), *own)
        return values.expand(*states, *own).reshape(-1, *own)

    def require_steps(self, system: System) -> None:
        """Refuse `lengths`, unless it measures over whole steps."""
        raise ValueError(
            f"{self.name!r} is measured at one instant, so it has no use for lengths. To leave out "
            "the states of the padding, give them weights of zero."
        )

    def require_fit(self, system: System, x: Tensor) -> None:
        """The checks that need the field, or the size of a batch of states x."""
        if self.probes is not None or system.variables < system.n:  # A history gets no matrix.
            return
        needed = self.matrices_without_probes * x.nbytes * system.n
        if needed > _SURELY_AVAILABLE and needed > available_bytes(x.device):
            raise ValueError(
                f"the exact {self.name!r} penalty needs about {needed / 2**30:.3g} GiB for "
                f"{len(x)} states of {system.n} variables, which is more than is available. Pass "
                "probes=2 for an estimate that forms no matrix."
            )

    def measured_shape(self, system: System) -> tuple[int, ...]:
        """Of what it measures at one state."""
        return ()

    def first_frame(self, system: System, like: Tensor) -> Tensor:
        """The orthonormal frame (n, k) that every state starts its transient with."""
        return random_frame(system.n, 1, 0, like) if self.transient else like.new_empty(system.n, 0)

    def evaluate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The cost at each state, and what was measured there."""
        measured = self.measure(batch)
        size = batch.x.shape[0]
        self._require_shape("measure", measured.value, (size, *self.measured_shape(batch.system)))
        measured = Measurement(self._where_defined(batch, measured.value), measured.variance)
        costs = self.cost(measured, batch.target)
        self._require_shape("cost", costs, (size,))
        return costs, measured.value

    def reduce(self, scores: Scores, weights: Tensor | None) -> Tensor:
        """The value of a call, from those at all its states."""
        return reduced(self.reduction, scores, weights)

    def check_reduction(self, system: System, warn_once: Callable[[str], None]) -> None:  # noqa: B027
        """Warn if the value of a call would mislead."""

    def check_gradient(  # noqa: B027
        self, measured: Tensor, spans: Tensor | float, warn_once: Callable[[str], None]
    ) -> None:
        """Warn if what was measured, over these spans of time, makes the gradient useless."""

    def _where_defined(self, batch: Batch, values: Tensor) -> Tensor:
        return values

    def _require_shape(self, method: str, values: Tensor, shape: tuple[int, ...]) -> None:
        """A wrong shape would broadcast, and its mean would pass for the penalty."""
        if values.shape != shape:
            raise RuntimeError(
                f"{type(self).__name__}.{method} must give shape {shape}, but gave "
                f"{tuple(values.shape)}."
            )


class InstantPenalty(Penalty):
    """A penalty on the stability matrix, at the states themselves."""

    @classmethod
    def read_horizon(cls, name: str, horizon: float | None) -> None:
        if horizon is not None:
            raise ValueError(
                f"{name!r} is measured at one instant, so it has no use for horizon={horizon!r}. "
                "Drop it, or use 'ftle' or 'spectrum'."
            )

    def require_fit(self, system: System, x: Tensor) -> None:
        self.require_kind(system)
        super().require_fit(system, x)

    def require_kind(self, system: System) -> None:
        system.problem.require_flow(
            repr(self.name),
            "Use 'jacobian', 'ftle' or 'spectrum'; 'ftle' with horizon=1 bounds the stretching of "
            "one step.",
        )

    def _where_defined(self, batch: Batch, values: Tensor) -> Tensor:
        return nan_where_undefined(batch.stability.value, values)


class HorizonPenalty(Penalty):
    """A penalty on how tangent vectors grow along each orbit, of a flow or a map."""

    @classmethod
    def read_horizon(cls, name: str, horizon: float | None) -> float:
        if horizon is None:
            raise ValueError(
                f"{name!r} needs a horizon: the time, or the steps of a Map, to measure growth "
                "over."
            )
        return positive("horizon", horizon)

    def require_steps(self, system: System) -> None:
        if not isinstance(system.problem, IteratedMap):
            raise ValueError(
                f"lengths count the steps of a Map, but the field is a {system.problem.noun}: "
                "drop them."
            )
