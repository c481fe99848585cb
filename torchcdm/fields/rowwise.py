"""The stability matrix at one instant, for a loss that will be differentiated.

Av takes two backward passes, and uᵀA takes one. A loss that can use either is cheaper by rows.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.fields.layerwise import Layers
from torchcdm.fields.stability import COLUMNS_AT_ONCE, Route, Stability


def saves_through_hooks() -> bool:
    """As inside an activation checkpoint, where reading a saved tensor runs the caller again."""
    top_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return top_hooks is not None and top_hooks(False) is not None


class RowwiseStability(Stability):
    """Uses backward passes wherever the checks have shown them to be right."""

    def __init__(
        self, field: Callable[[Tensor], Tensor], x: Tensor, route: Route, graph: bool
    ) -> None:
        is_hooked = saves_through_hooks()
        if is_hooked and route.mode == "reverse" and x.shape[1] <= COLUMNS_AT_ONCE:
            route = replace(route, mode="single rows")  # The caller must not run again under vmap.
        super().__init__(field, x, route, graph)
        is_ordinary = route.mode == "reverse" and route.trains is not False
        with torch.set_grad_enabled(self._graph):
            self._layers = (
                Layers.between(self._x, self._f) if is_ordinary and not is_hooked else None
            )
        self._pulls = is_ordinary and (route.transposes or self._layers is not None)

    def _variable(self, x: Tensor, graph: bool) -> Tensor:
        """Never a leaf, so that the graph of the field has a first node."""
        variable = super()._variable(x, graph)
        return variable.view_as(variable) if variable.is_leaf else variable

    def pull(self, frame: Tensor) -> Tensor:
        if self._layers is None:
            return super().pull(frame)
        with torch.set_grad_enabled(self._graph):
            return self._layers.pull(frame.permute(2, 0, 1)).permute(1, 2, 0)

    def apply_transpose(self, frame: Tensor) -> Tensor:
        if self._pulls and self._matrix is None:
            return self.pull(frame)
        return super().apply_transpose(frame)

    def quadratic_form(self, frame: Tensor) -> Tensor:
        if self._pulls:
            return (frame * self.apply_transpose(frame)).sum(1)
        return super().quadratic_form(frame)

    def matrix(self) -> Tensor:
        if self._matrix is None and self._pulls and self._is_one_block:
            self._matrix = self._by_rows()
        return super().matrix()

    def trace(self) -> Tensor:
        return self.matrix().diagonal(0, 1, 2).sum(1) if self._is_one_block else super().trace()

    @property
    def _is_one_block(self) -> bool:
        return self._x.shape[1] <= COLUMNS_AT_ONCE

    def _by_rows(self) -> Tensor:
        x = self._x
        size, n = x.shape
        if self._layers is None:
            return self.pull(torch.eye(n, dtype=x.dtype, device=x.device).expand(size, n, n)).mT
        with torch.set_grad_enabled(self._graph):
            matrix = self._layers.rows(like=x).transpose(0, 1)
        return matrix if matrix.shape[0] == size else matrix.expand(size, n, n)
