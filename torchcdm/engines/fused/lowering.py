"""Follow one eager call of a field and its derivative into a graph of arithmetic.

Each live tensor's memory has a shadow that holds ids. A view of the tensor is the same view of
the shadow, and an operation in place writes to it, so neither needs a rule.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._pytree import tree_map_only

from torchcdm.engines.fused.graph import Graph, Ids, Node, Unfusable, Values
from torchcdm.engines.fused.rules import MOVES, RULES, product, scatter_add
from torchcdm.engines.tangent import Task
from torchcdm.fields import System
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.tracing import Tracer, Untraceable, aten, storage, tensors_in

_MOST_SCALARS = 20_000_000
_UNEXPECTED_FORM = (TypeError, ValueError, RuntimeError, IndexError, AttributeError)


@dataclass(frozen=True)
class Program:
    """One member's f, with one column's velocities, from the inputs t, x, v and `own`."""

    graph: Graph
    outputs: dict[str, Node]
    eps: float  # The coarsest precision that the eager field uses.


class Lowering(Tracer):
    def __init__(self, inputs: dict[str, Sequence[Tensor]]) -> None:
        super().__init__(tensor for group in inputs.values() for tensor in group)
        self.graph = Graph()
        self._shadows: dict[int, Ids] = {}
        self._dtypes: dict[int, torch.dtype] = {}  # Of each shadow's entries.
        for name, group in inputs.items():
            size = sum(tensor.numel() for tensor in group)
            ids = self.graph.add("input", size, data=name, tangent=name == "v").ids
            for tensor in group:
                self._write(tensor, ids[: tensor.numel()].reshape(tensor.shape))
                ids = ids[tensor.numel() :]

    def record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        name, pure = func.overloadpacket.__name__, func
        if func._schema.is_mutable and name.endswith("_"):
            name = name[:-1]
            pure = getattr(getattr(aten, name, None), func._overloadname, None)
            if args[0].layout == torch.strided:
                self._shadow(args[0], keep=True)
        meaning = None
        if "out" not in kwargs:
            with suppress(*_UNEXPECTED_FORM):
                meaning = self._meaning(name, pure, args, kwargs)
        result = func(*args, **kwargs)
        made = list(tensors_in(result))
        found = meaning if isinstance(meaning, list) else [meaning] * len(made)
        for tensor, ids in zip(made, found, strict=True):
            shared = pure is func and any(storage(tensor) == storage(t) for t in tensors_in(args))
            if shared and "out" not in kwargs:
                continue  # A view that torch does not declare as one.
            if tensor.layout != torch.strided:
                continue  # It has no memory to shadow, and `ids` does not read it.
            if not _is_exact(name, tensor, args):
                ids = self._unsupported(tensor.numel(), f"{tensor.dtype} (in aten.{name})")
            elif ids is None:
                ids = self._unsupported(tensor.numel(), f"aten.{name}")
            fits = ids.size == tensor.numel()
            self._write(tensor, ids.reshape(tensor.shape) if fits else ids)
        return result

    def ids(self, tensor: Tensor) -> Ids:
        if form := self._foreign_form(tensor):
            return self._unsupported(tensor.numel(), form).reshape(tensor.shape)
        if storage(tensor) in self._shadows:
            return self._view(tensor).copy()
        if not tensor.ndim:
            return self.graph.constant(_numbers(tensor))
        compact = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
        return np.broadcast_to(self.graph.constant(_numbers(compact)), tensor.shape)

    def _unsupported(self, size: int, what: str) -> Ids:
        """Scalars that make the job unfusable, if its results turn out to need them."""
        return self.graph.add("unsupported", size, data=what).ids

    def _foreign_form(self, tensor: Tensor) -> str | None:
        """In words, why the entries of a tensor are not real numbers that a shadow could hold."""
        if tensor.layout != torch.strided:
            return f"a tensor in the layout {tensor.layout}"
        if tensor.is_complex() or self._dtypes.get(storage(tensor), tensor.dtype).is_complex:
            return "complex numbers, as an FFT does"
        if self._dtypes.get(storage(tensor), tensor.dtype) != tensor.dtype:
            return f"a view of other numbers' bits as {tensor.dtype}"
        if tensor.is_neg() and storage(tensor) in self._shadows:
            return "the imaginary part of a conjugate"
        return None

    def _values(self, tensor: Tensor) -> Values:
        return Values(self.graph, self.ids(tensor))

    def _meaning(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """The ids of the operation's results, or None."""
        if any(t.is_complex() or t.layout != torch.strided for t in tensors_in(args)):
            return None
        if name.startswith("bitwise_") and args[0].dtype == torch.bool:
            name = name.replace("bitwise", "logical")
        if name in ("mm", "bmm", "mv", "dot", "addmm"):
            return self._product(name, *args, **kwargs).ids
        if name in ("index_add", "scatter_add") or (name == "index_put" and any(args[3:])):
            return self._accumulate(name, *args, **kwargs)
        if name == "index_put" and self.is_live(args[1]):  # x[mask] = value
            target, (mask,), value = args[:3]
            if mask.dtype != torch.bool or mask.shape != target.shape or value.ndim:
                return None
            return self._values(mask).where(self._values(value), self._values(target)).ids
        if name == "constant_pad_nd":
            fill = self.graph.constant(args[2] if len(args) > 2 else 0)
            return func(torch.tensor(self.ids(args[0])), args[1], int(fill)).numpy()
        if name in MOVES and not (name == "gather" and self.is_live(args[2])):
            return self._move(name, func, args) if not kwargs.get("reduce") else None
        if name in RULES:
            first, *rest = (self._values(a) if isinstance(a, Tensor) else a for a in args)
            first = Values(self.graph, np.empty(0, np.int64)).lift(first)
            result = RULES[name](first, *rest, **kwargs)
            if isinstance(result, tuple):
                return [part.ids for part in result]
            truth = name == "add" and torch.result_type(*args[:2]) == torch.bool
            return (result > 0).ids if truth else result.ids
        if func is None:
            return None
        with self:
            result = func.decompose(*args, **kwargs)
            if result is NotImplemented and func in decomposition_table:
                result = decomposition_table[func](*args, **kwargs)
        return None if result is NotImplemented else [self.ids(t) for t in tensors_in(result)]

    def _move(self, name: str, func: Any, args: Any) -> Ids | None:
        moved = list(args)
        for place, argument in enumerate(args):
            if place not in MOVES[name]:
                if self.is_live(argument):
                    return None
                moved[place] = tree_map_only(Tensor, Tensor.cpu, argument)
            elif isinstance(argument, Tensor | list | tuple):
                moved[place] = tree_map_only(Tensor, lambda t: torch.tensor(self.ids(t)), argument)
            else:
                moved[place] = int(self.graph.constant(argument))
        if name == "copy" and args[1].is_floating_point() and not args[0].is_floating_point():
            return None
        return func(*moved).numpy()

    def _product(self, name: str, *factors: Tensor, beta: float = 1, alpha: float = 1) -> Values:
        *bias, a, b = factors
        a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
        weights = not (self.is_live(a) and self.is_live(b))
        if (a.numel() if weights else a.numel() * b.shape[-1]) > _MOST_SCALARS:
            raise Unfusable("the field multiplies very large matrices that depend on the state")
        constant = not self.is_live(a) and not self.is_live(b)
        left = self._values(a) if self.is_live(a) or constant else _numbers(a)
        result = product(left, self._values(b) if self.is_live(b) else _numbers(b)) * alpha
        return result + self._values(bias[0]) * beta if bias and beta else result

    def _accumulate(self, name: str, target: Tensor, *args: Any, alpha: float = 1) -> Ids | None:
        *index, terms = args[:2] if name == "index_put" else args
        if self.is_live(index):
            return None
        read = {"index_put": aten.index, "index_add": aten.index_select}.get(name, aten.gather)
        positions = torch.arange(target.numel(), device=target.device).reshape(target.shape)
        places = read(positions, *index).cpu().numpy()
        if name == "scatter_add":
            terms = terms[tuple(map(slice, places.shape))]
        return scatter_add(self._values(target), places, self._values(terms) * alpha).ids

    def _shadow(self, tensor: Tensor, keep: bool = False) -> Ids:
        """The ids of the tensor's whole memory. With `keep`, its present numbers stay."""
        key = storage(tensor)
        if key not in self._shadows:
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[key] = np.zeros(length, dtype=np.int64)
            self._dtypes[key] = tensor.dtype
            if keep:
                numbers = _numbers(tensor.as_strided((length,), (1,), 0))
                self._shadows[key][:] = self.graph.constant(numbers)
        return self._shadows[key]

    def _view(self, tensor: Tensor) -> Ids:
        strides = [8 * stride for stride in tensor.stride()]
        offset = 8 * tensor.storage_offset() if tensor.numel() else 0
        return np.ndarray(tuple(tensor.shape), np.int64, self._shadow(tensor), offset, strides)

    def _write(self, tensor: Tensor, ids: Ids) -> None:
        shadow = self._shadow(tensor)
        if form := self._foreign_form(tensor):  # Which entries it covers is not followed.
            shadow[:] = self._unsupported(1, form)
        else:
            self._view(tensor)[...] = ids


def _is_exact(name: str, result: Tensor, args: Sequence[object]) -> bool:
    """Whether the kernel, which holds every number as a float, would get this result."""
    if result.dtype == torch.bool or result.element_size() >= 4:
        return True
    if result.is_floating_point():  # Half precision rounds away what the kernel keeps.
        return False
    first = next(tensors_in(args), result)
    return name in MOVES or (name == "_to_copy" and first.dtype == torch.bool)  # Others may wrap.


def _numbers(tensor: Tensor) -> np.ndarray:
    if tensor._is_zerotensor():
        return np.zeros(tensor.shape)
    return tensor.detach().real.to("cpu", torch.float64, copy=True).numpy()


def lower(system: System, task: Task, t: float, x: Tensor, length: int) -> Program:
    """Trace one member with one column of this `length`."""
    if system.plan.size not in (None, 1):
        raise Unfusable("the field takes only the whole batch; vary its members with params")
    system, x = nearby(system, x, 1)
    system = system.planned(plain=True, style="batch" if system.plan.style == "batch" else "loop")
    if system.plan.clock is int:
        system = system.planned(clock=torch.int64)
    system = replace(system, params={name: v.clone() for name, v in system.params.items()})
    clock = system.clock(t)
    clock = None if clock is None else clock.clone()
    v = noise(x.new_empty(1, length), 0, 1)
    clocks = [] if clock is None else [clock]
    driven = system.inputs is not None
    own = [*(clocks if driven else []), *system.params.values()]
    try:
        with Lowering({"t": [] if driven else clocks, "x": [x], "v": [v], "own": own}) as lowering:
            stability = replace(system, watch=lowering.watch).linearize(clock, x)
            results = [stability.value, *task.velocities(stability, v)]
        lowering.require_complete()
    except Untraceable as reason:
        raise Unfusable(f"the field does not trace: {reason}") from None
    except Unfusable:
        raise
    except Exception as error:
        raise Unfusable(f"the field does not trace: {error!r:.200}") from error
    graph = lowering.graph
    outputs = {name: graph.gather(lowering.ids(r)) for name, r in zip("fgs", results, strict=False)}
    for name, node in outputs.items():
        node.tangent = name != "f"
    return Program(graph, outputs, max(lowering.watch.eps, torch.finfo(x.dtype).eps))
