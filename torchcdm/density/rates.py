"""What the rate of a vector means for each kind of system: a derivative, or one step's growth."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.engines.orthonormal import factor
from torchcdm.fields import Stability, System
from torchcdm.fields.pointwise import Sample


@dataclass(frozen=True)
class Rates(ABC):
    """Along the orbits x (T, B, n). Columns are (T, B, n, c), real or complex, of unit length."""

    # If not, the rate of volume is read from a frame that fills the space.
    trace_is_rate_of_volume: ClassVar[bool]

    system: System
    times: list[float]
    x: Tensor

    @abstractmethod
    def of_columns(self, columns: Tensor) -> Tensor:
        """The rate of each, (T, B, c)."""

    @abstractmethod
    def of_basis(self, basis: Tensor) -> Tensor:
        """The rate of each orthonormal column, apart from those before it, (T, B, c)."""

    @abstractmethod
    def of_mixture(self, columns: Tensor, shares: Tensor) -> Tensor:
        """The rate (T, B) of the density that has these shares (T, B, c) of their pure states."""

    def _at_states(
        self, function: Callable[[Stability, Tensor], Tensor], columns: Tensor, count: int
    ) -> Tensor:
        """At the first `count` times, on real and then imaginary parts. Zero after a failure."""
        parts = torch.cat([columns.real, columns.imag], -1) if columns.is_complex() else columns
        x = self.x[:count]
        found = Sample.along(self.system, self.times[:count], x, x.shape[:2]).map(
            function, parts[:count]
        )
        finite = x.isfinite().all(-1)
        return found.where(finite.view(*finite.shape, *[1] * (found.ndim - 2)), 0)


class FlowRates(Rates):
    """r = Re u†Au."""

    trace_is_rate_of_volume = True

    def of_columns(self, columns: Tensor) -> Tensor:
        terms = self._at_states(Stability.quadratic_form, columns, len(self.times))
        return terms.unflatten(-1, (-1, columns.shape[-1])).sum(-2)

    def of_basis(self, basis: Tensor) -> Tensor:
        return self.of_columns(basis)

    def of_mixture(self, columns: Tensor, shares: Tensor) -> Tensor:
        return (shares * self.of_columns(columns)).sum(-1)


class StepRates(Rates):
    """r = ln‖Au‖, over the step that starts at each time. It is NaN where the inputs have ended."""

    trace_is_rate_of_volume = False

    def of_columns(self, columns: Tensor) -> Tensor:
        return self._at_every_time(_log(vector_norm(self._images(columns), dim=-2)))

    def of_basis(self, basis: Tensor) -> Tensor:
        """ln Rᵢᵢ, where AQ = Q′R."""
        images = self._images(basis)
        stride = 1
        if images.is_complex():  # The span of v also holds iv.
            pairs = [torch.cat([v.real, v.imag], -2) for v in (images, 1j * images)]
            images, stride = torch.stack(pairs, -1).flatten(-2), 2
        _, r = factor(images.flatten(0, 1))
        growth = r.diagonal(0, 1, 2)[:, ::stride].unflatten(0, images.shape[:2])
        return self._at_every_time(_log(growth))

    def of_mixture(self, columns: Tensor, shares: Tensor) -> Tensor:
        """½ ln Tr AρAᵀ."""
        images = self._images(columns)
        squares = (images * images.conj()).real.sum(-2)
        return self._at_every_time(_log((shares[: len(images)] * squares).sum(-1)) / 2)

    def _images(self, columns: Tensor) -> Tensor:
        """Au at the times that have a next step. After a failure it is u, whose rate is finite."""
        count = len(self.times) - (not self._has_last_step())
        images = self._at_states(Stability.apply, columns, count)
        images = torch.complex(*images.chunk(2, -1)) if columns.is_complex() else images
        return images.where(self.x[:count].isfinite().all(-1)[..., None, None], columns[:count])

    def _has_last_step(self) -> bool:
        """A run may use up the inputs, or a table that the step reads."""
        try:
            self.system.value(self.times[-1], self.x[0])
        except IndexError:
            return False
        return True

    def _at_every_time(self, rates: Tensor) -> Tensor:
        missing = rates.new_full((len(self.times) - len(rates), *rates.shape[1:]), torch.nan)
        return torch.cat([rates, missing])


def _log(growth: Tensor) -> Tensor:
    """With no NaN in the gradient where a step flattens a vector altogether."""
    return growth.where(growth != 0, 1).log().where(growth != 0, -torch.inf)


RATES: dict[str, type[Rates]] = {"flow": FlowRates, "hybrid": FlowRates, "map": StepRates}
