"""A run that wants a gradient, of a system with jumps.

No gradient is carried across a jump. So a span in which no member meets one is run as a smooth
flow's is, and any other gives right values whose backward pass raises an error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcdm.engines.tangent import Engine, Growth, Tangent, Tick
from torchcdm.errors import FieldError
from torchcdm.methods import Solver


class GradientUpToJumps(Engine):
    def __init__(self, locating: Engine, smooth: Callable[[], Engine]) -> None:
        """`smooth` makes an engine that carries gradients, and ignores jumps."""
        self.name, self.system = locating.name, locating.system
        self.task, self.solver = locating.task, locating.solver
        self._locating, self._make_smooth = locating, smooth

    def with_solver(self, solver: Solver) -> Self:
        locating = self._locating.with_solver(solver)
        return type(self)(locating, lambda: self._smooth.with_solver(solver))

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        if not state.wants_gradient(self.system):
            return self._locating.advance(state, t, span, tick)
        with torch.no_grad():
            _, crossings = self._locating.cross(state.detach(), t, span)
        if not len(crossings.t):
            return self._smooth.advance(state, t, span, tick)
        with torch.no_grad():
            end, growth = self._locating.advance(state.detach(), t, span, tick)

        def refusing(values: Tensor) -> Tensor:
            sources = (state.x, state.frame, state.coefficients, *self.system.leaves)
            result: Tensor = _Refusal.apply(values, float(crossings.t[0]), *sources)
            return result

        parts = {name: refusing(getattr(end, name)) for name in ("x", "frame", "coefficients")}
        return replace(end, **parts), replace(growth, packed=refusing(growth.packed))

    @cached_property
    def _smooth(self) -> Engine:
        return self._make_smooth()


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: object, values: Tensor, t: float, *sources: Tensor) -> Tensor:
        vars(ctx)["t"] = t
        return values.clone()

    @staticmethod
    def backward(ctx: object, *gradients: Tensor) -> Tensor:
        raise FieldError(
            f"an orbit met a jump or a reset event near t={vars(ctx)['t']:.4g}. Its values are "
            "right, but no gradient is carried through an event. To train, smooth the jump, as "
            "with tanh(x / width) for sign(x)."
        )
