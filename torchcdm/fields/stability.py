"""The stability matrix A = ∂f/∂x as an operator, by autograd."""

import copy
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import torch
from torch import Tensor
from torch.autograd import Variable, forward_ad

from torchcdm.errors import FieldError
from torchcdm.fields.ancestry import leaves_behind
from torchcdm.fields.kernels.muting import muted
from torchcdm.fields.kernels.plain import plain

DENSE_UP_TO = 8  # So small a matrix is cheaper to form than to apply from both sides.
COLUMNS_AT_ONCE = 128

# torch has one level of dual numbers for the whole process, so threads must take turns with it.
_dual_level_lock = threading.RLock()
_DUAL_LEVEL_WAIT = 2.0  # Seconds for other code to leave the level. It may be our own caller.

Mode = Literal["reverse", "forward", "rows", "single rows"]


@dataclass(frozen=True)
class Route:
    """A way to differentiate one field, and what the check found that it is good for.

    `reverse` gets Av by differentiating Aᵀu with respect to u. `forward` uses dual numbers, a
    column at a time. `rows` forms A from n backward passes, and needs no second derivative.
    `single rows` does so without `vmap`, which gets some backward passes wrong, such as cdist's.
    """

    mode: Mode = "reverse"
    transposes: bool = True
    trains: bool | None = None  # Checked only once a gradient is wanted.

    @property
    def by_rows(self) -> bool:
        return self.mode in ("rows", "single rows")


class Stability:
    """f and A at a batch of states (B, n). Frames have shape (B, n, k)."""

    def __init__(
        self, field: Callable[[Tensor], Tensor], x: Tensor, route: Route, graph: bool
    ) -> None:
        self._field, self._route, self._graph = field, route, graph
        with torch.enable_grad():
            self._x = self._variable(x, graph)
            self._f = field(self._x)
        self._pulled: tuple[Tensor, Tensor] | None = None
        self._matrix: Tensor | None = None
        if not graph and torch.is_grad_enabled():
            # This call's branch may be the first with weights.
            self._graph = next(self.leaves(), None) is not None
        self.value = self._f if self._graph else self._f.detach()

    def _variable(self, x: Tensor, graph: bool) -> Tensor:
        """The states as a tensor of their own, by which to differentiate."""
        return x.view_as(x) if graph and x.requires_grad else x.detach().requires_grad_()

    def leaves(self) -> Iterator[Tensor]:
        """Those that the gradient of f reaches, other than through the states."""
        return leaves_behind(self._f, self._x)

    def without_graph(self) -> Self:
        """The same f and A, for a search that is not differentiated. The field is not run again."""
        if not self._graph:
            return self
        bare = copy.copy(self)
        bare._graph, bare._matrix, bare.value = False, None, self._f.detach()
        return bare

    def apply(self, frame: Tensor) -> Tensor:
        """AV."""
        if self._matrix is not None or self._route.by_rows:
            return self.matrix() @ frame
        if self._route.mode == "forward":
            return self._guard(torch.stack([self._push(v) for v in frame.unbind(-1)], -1))
        if self._pulled is None:
            with torch.enable_grad():
                u = torch.zeros_like(self._f, requires_grad=True)
                self._pulled = u, backward_pass(self._f, self._x, u, graph=True)
        u, pulled = self._pulled
        return self._guard(_grad_columns(pulled, u, frame, self._graph))

    def apply_transpose(self, frame: Tensor) -> Tensor:
        """AᵀV."""
        small = frame.shape[1] <= max(DENSE_UP_TO, frame.shape[2])
        if self._matrix is not None or small or not self._route.transposes:
            return self.matrix().mT @ frame
        return self.pull(frame)

    def pull(self, frame: Tensor) -> Tensor:
        """AᵀV by backward passes, whether or not they were found to be right."""
        if self._route.mode != "single rows":
            return self._guard(_grad_columns(self._f, self._x, frame, self._graph))
        with plain(self._x.dtype):  # An adjoint solver runs the user's layers again here.
            rows = _grad_each(self._f, self._x, frame, self._graph)
        return self._guard(rows)

    def quadratic_form(self, frame: Tensor) -> Tensor:
        """vᵀAv, which is vᵀA₊v, for each column v, (B, k)."""
        return (frame * self.apply(frame)).sum(1)

    def matrix(self) -> Tensor:
        """A itself, (B, n, n)."""
        if self._matrix is None:
            by_rows = self._route.by_rows
            blocks = [(self.pull if by_rows else self.apply)(axes) for axes in self._axes()]
            joined = torch.cat(blocks, -1) if len(blocks) > 1 else blocks[0]
            self._matrix = joined.mT if by_rows else joined
        return self._matrix

    def trace(self) -> Tensor:
        """Tr A, (B,), without holding a large A."""
        return torch.stack([(axes * self.apply(axes)).sum((1, 2)) for axes in self._axes()]).sum(0)

    def _axes(self) -> Iterator[Tensor]:
        """The columns of the identity, a block at a time."""
        size, n = self._x.shape
        index = torch.arange(n, device=self._x.device)
        for block in index.split(COLUMNS_AT_ONCE):
            yield (index[:, None] == block).to(self._x.dtype).expand(size, -1, -1)

    def _push(self, v: Tensor) -> Tensor:
        with torch.enable_grad(), _dual_level():
            value = self._field(forward_ad.make_dual(self._x.clone(), v.clone()))
            tangent = forward_ad.unpack_dual(value).tangent
        if tangent is None:
            return torch.zeros_like(v)
        return tangent if self._graph else tangent.detach()

    def _guard(self, result: Tensor) -> Tensor:
        refuse = self._graph and self._route.trains is False
        return _NoGradient.apply(result) if refuse else result


class _NoGradient(torch.autograd.Function):
    """Pass on a right value whose gradient would be wrong."""

    @staticmethod
    def forward(ctx: object, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: object, *gradients: Tensor) -> Tensor:
        raise FieldError(
            "the field's Jacobian is right, but autograd's gradient through it does not match "
            "finite differences. A term under no_grad, or a custom autograd.Function whose "
            "backward is not differentiable, does this: write it with plain torch operations. So "
            "does a norm or a square root at zero: add a small number under the root."
        )


@contextmanager
def _dual_level() -> Iterator[None]:
    with _dual_level_lock:
        deadline = time.monotonic() + _DUAL_LEVEL_WAIT
        while forward_ad._current_level >= 0 and time.monotonic() < deadline:
            time.sleep(0)
        with forward_ad.dual_level():
            yield


def backward_pass(output: Tensor, at: Tensor, weights: Tensor, graph: bool) -> Tensor:
    """torch.autograd.grad, less the warning of `vmap` for an operation that it loops over."""
    found = None
    if output.requires_grad:
        (found,) = muted(
            Variable._execution_engine.run_backward,
            tensors=(output,),
            grad_tensors=(weights,),
            keep_graph=True,
            create_graph=graph,
            inputs=(at,),
            allow_unreachable=True,
            accumulate_grad=False,
        )
    return torch.zeros_like(weights) if found is None else found


def _grad_columns(output: Tensor, at: Tensor, frame: Tensor, graph: bool) -> Tensor:
    """A backward pass for each column of `frame`: all at once if the field's operations allow."""
    column = partial(backward_pass, output, at, graph=graph)
    if frame.shape[-1] == 1:
        return column(frame.squeeze(-1)).unsqueeze(-1)
    with suppress(RuntimeError):
        return torch.vmap(column, 2, 2)(frame)
    return _grad_each(output, at, frame, graph)


def _grad_each(output: Tensor, at: Tensor, frame: Tensor, graph: bool) -> Tensor:
    return torch.stack([backward_pass(output, at, v, graph) for v in frame.unbind(-1)], -1)
