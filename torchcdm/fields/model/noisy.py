"""One step of a stochastic equation, with its noise held fixed.

Within a step of length h the noise is the constant ξ = ΔW/h, and a Runge–Kutta method integrates

    ẏ = f(t, y) + g(t, y)ξ     for Stratonovich's reading, by the theorem of Wong and Zakai,
    ẏ = f(t, y) + g(t₀, y₀)ξ   for Itô's, which takes the diffusion at the start of the step.

So `euler` is Euler–Maruyama, and `heun2` is the stochastic Heun method. With weak noise the drift
keeps the method's own order.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcdm.errors import FieldError
from torchcdm.fields.equations import SDE
from torchcdm.fields.model.terms import (
    Equation,
    Function,
    Term,
    WrongTerm,
    shared_entry,
    stage_time,
)
from torchcdm.methods.stepping import next_state
from torchcdm.problems.grid import OnGrid

# A row of inputs holds the time and the length of a step, and then ξ.
TIME, LENGTH, FIRST_SOURCE = range(3)


class NoisyEquation(Equation):
    refusal = (
        "an SDE, whose orbits and Jacobians depend on its noise. For the system without noise, "
        "pass its drift."
    )

    def __init__(self, sde: SDE, varied: frozenset[str]) -> None:
        self.calculus = sde.calculus
        drift, diffusion = sde.drift, sde.diffusion
        if diffusion is None:
            module = drift if isinstance(drift, nn.Module) else copy.copy(drift)
            drift, diffusion = _terms_of_torchsde(module)
        self._drift = Term("drift", drift, ["x"], varied)
        self._diffusion = Term("diffusion", diffusion, ["x"], varied)
        terms = [self._drift, self._diffusion]
        owners = [module] if sde.diffusion is None else [term.function for term in terms]
        super().__init__(sde, terms, owners)
        self.batched = True if sde.diffusion is None else self.batched

    def __call__(self, t: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor:
        return self.general_push(t, x, **keywords) + self.drift(t, x, **keywords)

    def field_on(self, grid: OnGrid) -> Function:
        return self

    def step_on(self, grid: OnGrid) -> Function:
        def step(inputs: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor:
            t, h = shared_entry(inputs, TIME), shared_entry(inputs, LENGTH)

            def push(node: float, y: Tensor) -> Tensor:
                return self.push(stage_time(t, h, node), y, inputs[..., FIRST_SOURCE:], **keywords)

            held = push(0, x) if self.calculus == "ito" else None

            def velocity(node: float, y: Tensor) -> Tensor:
                drift = self.drift(stage_time(t, h, node), y, **keywords)
                return drift + (push(node, y) if held is None else held)

            return next_state(grid.tableau, velocity, x, h)

        return step

    def drift(self, t: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor:
        return self._drift.velocity(t, x, **keywords)

    def diffusion(self, t: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor:
        g = self._diffusion(t, x.clone(), **keywords)
        if x.shape not in (g.shape, g.shape[:-1]) or not g.numel():
            shape = ", ".join(map(str, x.shape))
            raise WrongTerm(
                f"the diffusion returned shape {tuple(g.shape)} for a state of shape "
                f"{tuple(x.shape)}. It must have the state's shape, for a noise in each variable, "
                f"or one more axis, ({shape}, m), for m shared noises. Expand a constant to that."
            )
        return g

    def push(self, t: Tensor, x: Tensor, noise: Tensor, /, **keywords: Tensor) -> Tensor:
        """gξ, for a noise ξ (..., m) that has the batch axis of x, if that has one."""
        g = self.diffusion(t, x, **keywords)
        if g.shape == x.shape:
            return g * noise.reshape(x.shape)
        *batch, sources = noise.shape
        return (g * noise.reshape(*batch, *[1] * (x.ndim - len(batch)), sources)).sum(-1)

    def general_push(self, t: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor:
        """gξ for a fixed ξ of either sign and of about unit size.

        Each calculus has its own, so that a run in one is not taken for a run in the other.
        """
        g = self.diffusion(t, x, **keywords)
        is_diagonal = g.shape == x.shape
        first = 1 if self.calculus == "ito" else 2
        places = first + torch.arange(1 if is_diagonal else g.shape[-1], device=g.device)
        waves = places.to(g.dtype).square().sin()
        noise = (waves + waves.sign()) / 2
        return g * noise[0] if is_diagonal else (g * noise).sum(-1)


def _terms_of_torchsde(module: Any) -> tuple[Function, Function]:
    """From whichever of torchsde's methods it has. The compiler drops a part that is not used."""
    if hasattr(module, "f") and hasattr(module, "g"):
        return module.f, module.g
    if hasattr(module, "f_and_g"):
        return _part(module.f_and_g, 0), _part(module.f_and_g, 1)

    def from_product(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        is_diagonal = module.noise_type == "diagonal"
        ones = torch.ones_like(y if is_diagonal else y[:, :1])
        if hasattr(module, "f_and_g_prod"):
            f, g = module.f_and_g_prod(t, y, ones)
        else:
            f, g = module.f(t, y), module.g_prod(t, y, ones)
        return f, g if is_diagonal else g[..., None]

    has_product = hasattr(module, "f_and_g_prod") or all(
        hasattr(module, m) for m in ("f", "g_prod")
    )
    if has_product and module.noise_type in ("diagonal", "scalar"):
        return _part(from_product, 0), _part(from_product, 1)
    raise FieldError(
        "a torchsde module needs the methods f and g, or f_and_g: a product with g does not show "
        "how many noises there are. For methods of other names, pass SDE(drift, diffusion)."
    )


def _part(both: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], index: int) -> Function:
    return lambda t, y: both(t, y)[index]
