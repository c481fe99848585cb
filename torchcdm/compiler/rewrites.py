"""Calls of torch that must be changed before they reach aten, for a trace to follow them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchcdm.compiler.trace import Trace
from torchcdm.fields.kernels.plain import writes_in_place

_DETERMINANTS = (torch.det, torch.linalg.det, Tensor.det)
_DETACHES = (torch.detach, Tensor.detach, Tensor.data.__get__)  # type: ignore[attr-defined]
_UNTRACKED_SPLITS = (Tensor.unsafe_chunk, Tensor.unsafe_split)  # Their parts do not know the whole.
_LARGEST_EXPANDED_DETERMINANT = 3  # Its cofactors are exact even where the matrix is singular.


class Rewrites(TorchFunctionMode):
    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self._trace = trace

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        trace = self._trace
        cuts = func in _DETACHES or not torch.is_grad_enabled()
        if (cuts or func is Tensor.register_hook) and trace.is_live((args, kwargs)):
            trace.hides_derivative = True
            if trace.learns and func in _DETACHES:  # A view would leave no mark on the trace.
                return torch.detach_copy(args[0].detach())
            if trace.learns and not torch.is_grad_enabled():
                trace.refuse("it has a part under no_grad, or a custom autograd.Function")
        if trace.learns and self._leads_to_a_write(func, args):
            trace.expect_write(args[0])
        if func is Tensor.__getitem__:
            return self._indexed(*args)
        if func in _DETERMINANTS and args and self._trace.is_live(args[0]):
            return _determinant(args[0])
        if func is functional.one_hot and args and trace.is_live(args[0]):
            return _one_hot(*args, **(kwargs or {}))
        if func is functional.embedding and trace.learns and trace.is_live(args):
            return self._embedding(*args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))

    def _embedding(
        self, indices: Tensor, table: Tensor, padding_idx: int | None = None, **options: Any
    ) -> Tensor:
        """Two of its options change only its gradient, which a kernel takes from the value."""
        if table.requires_grad and options.get("scale_grad_by_freq"):
            self._trace.refuse("it scales an embedding's gradient by frequency")
        if padding_idx is not None:
            is_padding = torch.arange(len(table), device=table.device) == padding_idx % len(table)
            table = table.detach().clone().where(is_padding[:, None], table)
        return functional.embedding(indices, table, **options)

    def _leads_to_a_write(self, func: Callable[..., Any], args: Any) -> bool:
        """Whether something that depends on the sources may be written to the first argument."""
        if func in _UNTRACKED_SPLITS:
            return True
        is_write = writes_in_place(func) and args and isinstance(args[0], Tensor)
        return bool(is_write and self._trace.is_live(args))

    def _indexed(self, tensor: Tensor, index: object) -> Tensor:
        """torch turns an index with no axes into a Python number. Give it an axis instead."""
        items: list[Any] = list(index) if isinstance(index, tuple) else [index]
        places = [place for place, item in enumerate(items) if self._is_variable_integer(item)]
        if not places:
            return tensor[index]  # type: ignore[index]
        for place in places:
            before = [slice(None)] * _axis_of(items, place, tensor.ndim)
            tensor = tensor[(*before, items[place].reshape(1))]
            items[place] = 0
        return tensor[tuple(items)]

    def _is_variable_integer(self, item: object) -> bool:
        if not isinstance(item, Tensor) or item.ndim:
            return False
        return item.dtype in (torch.int64, torch.int32) and self._trace.is_live(item)


def _axis_of(items: Sequence[object], place: int, ndim: int) -> int:
    """The axis that one item of an index selects along."""
    if any(item is Ellipsis for item in items[:place]):
        return ndim - sum(map(_axes_taken, items[place:]))
    return sum(map(_axes_taken, items[:place]))


def _axes_taken(item: object) -> int:
    if item is None or isinstance(item, bool):
        return 0
    is_mask = isinstance(item, Tensor) and item.dtype == torch.bool
    return item.ndim if isinstance(item, Tensor) and is_mask else 1


def _one_hot(classes: Tensor, num_classes: int = -1) -> Tensor:
    """As a table, since torch's own checks the range of the classes by Python numbers."""
    if num_classes < 0:
        return functional.one_hot(classes)
    rows = torch.eye(num_classes, dtype=torch.int64, device=classes.device)
    checked = classes.where(classes >= 0, num_classes)  # A negative index would count from the end.
    return rows[checked.reshape(-1)].view(*classes.shape, num_classes)


def _determinant(matrix: Tensor) -> Tensor:
    """torch's own derivative of it branches on whether the matrix is singular."""
    n = matrix.shape[-1]
    if n > _LARGEST_EXPANDED_DETERMINANT:
        sign, logarithm = torch.linalg.slogdet(matrix)
        return sign * logarithm.exp()
    if n == 1:
        return matrix[..., 0, 0]
    terms = []
    for j in range(n):
        minor = torch.cat([matrix[..., 1:, :j], matrix[..., 1:, j + 1 :]], -1)
        terms.append((-1) ** j * matrix[..., 0, j] * _determinant(minor))
    return torch.stack(terms).sum(0)
