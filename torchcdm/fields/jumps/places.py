"""States that each have a time and parameters of their own, and derivatives at them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.fields.system import System


@dataclass(frozen=True)
class Places:
    t: Tensor  # (M,), in the dtype of x.
    x: Tensor  # (M, n)
    params: dict[str, Tensor]  # Each (M, ...).

    @classmethod
    def of(cls, system: System, t: Tensor, members: Tensor, x: Tensor) -> "Places":
        return cls(t.to(x), x, {name: values[members] for name, values in system.params.items()})

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Places":
        params = {name: values[rows] for name, values in self.params.items()}
        return Places(self.t[rows], self.x[rows], params)

    def moved(self, x: Tensor) -> "Places":
        return replace(self, x=x)

    def tracked(self, in_time: bool) -> "Places":
        """Such that autograd can differentiate by x, and by t too if that is wanted."""
        return replace(self, t=_tracked(self.t) if in_time else self.t, x=_tracked(self.x))

    def each(self, function: Callable[..., Any], at_once: bool, *others: Tensor) -> Any:
        """function(t, x, params, *others) of each member: a tensor, or a tuple of them."""
        if at_once and len(self) > 1:
            return torch.vmap(function)(self.t, self.x, self.params, *others)
        found = []
        for i in range(len(self)):
            own = {name: values[i] for name, values in self.params.items()}
            found.append(function(self.t[i], self.x[i], own, *(other[i] for other in others)))
        if isinstance(found[0], Tensor):
            return torch.stack(found)
        return tuple(map(torch.stack, zip(*found, strict=True)))

    def normal(self, g: Tensor) -> "Normal":
        """Of the values g (M,), which were computed from these tracked places."""
        return Normal(pull_back(g, self.x), pull_back(g, self.t))


@dataclass(frozen=True)
class Normal:
    """The derivatives of one function g(t, x) for each member."""

    in_state: Tensor  # ∇g, (M, n)
    in_time: Tensor  # ∂g/∂t, (M,)

    def rate(self, velocity: Tensor) -> Tensor:
        """ġ, for states that move with this velocity."""
        return (self.in_state * velocity).sum(1) + self.in_time


def pull_back(output: Tensor, at: Tensor, weights: Tensor | None = None) -> Tensor:
    """The gradient of Σ weights·output, with a graph. It is zero where nothing depends on `at`."""
    if not (output.requires_grad and at.requires_grad):
        return torch.zeros_like(at)
    weights = torch.ones_like(output) if weights is None else weights
    (found,) = torch.autograd.grad(output, at, weights, create_graph=True, allow_unused=True)
    return torch.zeros_like(at) if found is None else found


def push_forward(output: Tensor, at: Tensor, direction: Tensor) -> Tensor:
    """The derivative of `output` along a direction of `at`. Call it with gradients enabled."""
    weights = torch.zeros_like(output, requires_grad=True)
    return pull_back(pull_back(output, at, weights), weights, direction).detach()


def _tracked(tensor: Tensor) -> Tensor:
    return tensor if tensor.requires_grad else tensor.detach().requires_grad_()
