"""What every penalty must say about itself, and what most of them leave as it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchcdm.engines.memory import available_bytes
from torchcdm.engines.orthonormal import random_frame
from torchcdm.errors import integer, positive
from torchcdm.fields import System
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.targets import Target, TargetLike, read_number, to_tensor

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
    other methods suit one that measures one number, and has one number as its target.
    """

    # How many n×n matrices it holds for each state, graph included, unless it is given `probes`.
    matrices_without_probes: ClassVar[int] = 0

    name: str
    target: Target
    horizon: float | None
    transient: float
    k: int | None
    probes: int | None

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
    ) -> Self:
        """From a user's arguments, which it checks."""
        penalty = cls(
            name=name,
            target=cls.read_target(target),
            horizon=cls.read_horizon(name, horizon),
            transient=positive("transient", transient, or_zero=True),
            k=None if k is None else integer("k", k),
            probes=None if probes is None else integer("probes", probes),
        )
        penalty.check_k()
        return penalty

    @classmethod
    def read_target(cls, target: TargetLike) -> Target:
        return read_number("target", target)

    @classmethod
    @abstractmethod
    def read_horizon(cls, name: str, horizon: float | None) -> float | None: ...

    def check_k(self) -> None:
        if self.k != 1:
            raise ValueError(
                f"k counts the exponents of 'spectrum'. {self.name!r} has none: drop k."
            )

    @property
    def span(self) -> float:
        """The horizon, which is zero for a penalty that is measured at one instant."""
        return self.horizon or 0.0

    def present_target(self, like: Tensor) -> Tensor:
        """The target with its graph. It is checked again, since a tensor may have changed."""
        return to_tensor(self.read_target(self.target), like).squeeze()

    # One call.

    def require_fit(self, system: System, x: Tensor) -> None:
        """The checks that need the field, or the size of a batch of states x."""
        if self.probes is not None:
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
        return random_frame(system.n, 1, 0, like)

    def evaluate(self, batch: Batch, target: Tensor) -> tuple[Tensor, Tensor]:
        """The cost at each state, and what was measured there."""
        measured = self.measure(batch)
        size = len(batch.x)
        self._require_shape("measure", measured.value, (size, *self.measured_shape(batch.system)))
        measured = replace(measured, value=self._where_defined(batch, measured.value))
        costs = self.cost(measured, target)
        self._require_shape("cost", costs, (size,))
        return costs, measured.value

    def check_gradient(self, measured: Tensor, warn_once: Callable[[str], None]) -> None:  # noqa: B027
        """Warn if what was measured, at all the states of a call, makes the gradient useless."""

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
    """A penalty on the stability matrix of a flow, at the states themselves."""

    @classmethod
    def read_horizon(cls, name: str, horizon: float | None) -> None:
        if horizon is not None:
            raise ValueError(
                f"{name!r} is measured at one instant, so it has no use for horizon={horizon!r}. "
                "Drop it, or use 'ftle' or 'spectrum'."
            )

    def require_fit(self, system: System, x: Tensor) -> None:
        system.problem.require_flow(
            repr(self.name),
            "Use 'ftle' or 'spectrum'; 'ftle' with horizon=1 bounds the stretching of one step.",
        )
        super().require_fit(system, x)

    def _where_defined(self, batch: Batch, values: Tensor) -> Tensor:
        """Outside the field's domain A can be finite though f is not, as for ln x."""
        defined = batch.stability.value.isfinite().all(1)
        return values.where(defined.view(-1, *[1] * (values.ndim - 1)), torch.nan)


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
