"""Turn traced calls into a graph, by their rules or by torch's decompositions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table

from torchcdm.compiler import ops as ops  # Importing it registers the rules.
from torchcdm.compiler.graph import Graph
from torchcdm.compiler.memory import Shadows
from torchcdm.compiler.primitives import Unsupported
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import COMPLEX_RULES, REAL_RULES, SPARSE_RULES, Call, Rule
from torchcdm.compiler.trace import Trace, needed_for
from torchcdm.compiler.values import Complex, Values
from torchcdm.fields.tracing import Untraceable, aten, tensors_in

Result = Values | Complex | None

# What torch's decompositions raise for a case that they do not cover.
_DECLINED = (RuntimeError, TypeError, ValueError, AssertionError, Untraceable)
# These cannot wrap, so they are exact on short integers too.
_COPIES = ("clone", "_to_copy", "index", "index_select", "gather", "cat", "stack")
# Some decompositions lead back to the operation itself.
_DEEPEST_DECOMPOSITION = 8


class Lowering:
    """An operation that cannot be lowered gives `Unsupported` scalars, and the work goes on."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.shadows = Shadows(graph)
        self._decomposing: list[Call] = []

    def run(self, calls: Sequence[Call]) -> None:
        for call in calls:
            try:
                results, detail = self._results(without_mutation(call)), ""
            except Unfusable as refusal:
                results, detail = [None] * len(call.results), f" {refusal}"
            for tensor, values in zip(call.results, results, strict=True):
                if isinstance(tensor, Tensor) and tensor.numel():
                    self.shadows.write(tensor, values or self._unsupported(call, detail))

    def _results(self, call: Call) -> Sequence[Result]:
        _require_exact_results(call)
        rule = _rule_for(call)
        if rule is None:
            return self._decomposed(call)
        results = self._by_rule(rule, call)
        return results if isinstance(results, tuple) else (results,)

    def _by_rule(self, rule: Rule, call: Call) -> Any:
        args = [self._read(argument) for argument in call.args]
        kwargs = {name: self._read(argument) for name, argument in call.kwargs.items()}
        kwargs |= rule.keywords(call)
        zero = Values(self.graph, self.graph.constant(0))
        if not _is_complex(call):
            first = zero.lift(args[0]) if isinstance(args[0], int | float) else args[0]
            return rule.function(first, *args[1:], **kwargs)
        if not rule.linear:
            return rule.function(*(_as_complex(a, zero) for a in args), **kwargs)
        parts = []
        for part in ("real", "imag"):
            given = [_part(a, part) if i in rule.linear else a for i, a in enumerate(args)]
            parts.append(rule.function(*given, **kwargs))
        return Complex(*parts)  # type: ignore[arg-type]

    def _read(self, value: object) -> Any:
        if isinstance(value, list | tuple):
            return [self._read(item) for item in value]
        return self.shadows.read(value) if isinstance(value, Tensor) else value

    def _decomposed(self, call: Call) -> Sequence[Result]:
        variables = [t for t in tensors_in((call.args, call.kwargs)) if self.shadows.holds(t)]
        if len(self._decomposing) == _DEEPEST_DECOMPOSITION or _is_sparse(call):
            return [None] * len(call.results)
        try:
            with Trace(variables) as trace:
                results = _decompose(call)
            trace.require_complete()
        except _DECLINED:
            results = NotImplemented
        if results is NotImplemented:
            return [None] * len(call.results)
        parts = trace.held(results if isinstance(results, tuple | list) else [results])
        self._decomposing.append(call)
        self.run(needed_for(list(tensors_in(parts)), trace.calls))
        self._decomposing.pop()
        return self._read(parts)

    def _unsupported(self, call: Call, detail: str) -> Values:
        """It depends on the call's arguments, so that an earlier cause is found first."""
        blamed = self._decomposing[0] if self._decomposing else call
        what = f"{blamed.function.namespace}.{blamed.name}"
        if blamed is call and detail:
            what += detail
        elif _is_complex(blamed):
            what += " on complex numbers"
        given = [self.shadows.contents(t) for t in tensors_in((call.args, call.kwargs))]
        ids = np.concatenate([np.zeros(0, dtype=np.int64), *given])
        operands = [ids[group[:1]] for group in self.graph.split_by_source([ids])]
        return Values(self.graph, self.graph.add(Unsupported(what), 1, operands).ids[0, ...])


def without_mutation(call: Call) -> Call:
    """`add` for `add_`. The result goes to the tensor that the call changed, as any result does."""
    if not call.function._schema.is_mutable:
        return call
    packet = getattr(aten, call.name.removesuffix("_"), None)
    pure = getattr(packet, call.function._overloadname, None)
    if pure is None or pure._schema.is_mutable:
        raise Unfusable("in a form that writes to its arguments")
    return replace(call, function=pure)


def _is_complex(call: Call) -> bool:
    tensors = tensors_in((call.args, call.results))
    return any(t.is_complex() for t in tensors) or any(type(a) is complex for a in call.args)


def _is_sparse(call: Call) -> bool:
    return any(t.layout != torch.strided for t in tensors_in((call.args, call.results)))


def _rule_for(call: Call) -> Rule | None:
    if call.function.namespace != "aten":
        return None
    rule = REAL_RULES.get(call.name)
    if _is_sparse(call):
        rule = SPARSE_RULES.get(call.name)
    elif _is_complex(call):
        rule = COMPLEX_RULES.get(call.name, rule if rule and rule.linear else None)
    return rule if rule and rule.fits(call) else None


def _require_exact_results(call: Call) -> None:
    """The program holds every number as a full float, which neither rounds nor wraps."""
    for result in tensors_in(call.results):
        if result.layout != torch.strided:
            raise Unfusable("to make a sparse tensor")
        if result.dtype == torch.bool or result.dtype.to_real().itemsize >= 4:
            continue
        narrowest = (torch.bool, result.dtype)
        is_copy = call.name in _COPIES and next(tensors_in(call.args)).dtype in narrowest
        if result.is_floating_point() or result.is_complex() or not is_copy:
            raise Unfusable(f"in {result.dtype}")


def _decompose(call: Call) -> Any:
    function = call.function
    ways: list[Callable[..., Any] | None] = [
        getattr(function, "impl_aten", None),  # The decompositions end in "prims", which have this.
        function.decompose,
        decomposition_table.get(function),
    ]
    for way in filter(None, ways):
        if (result := way(*call.args, **call.kwargs)) is not NotImplemented:
            return result
    return NotImplemented


def _as_complex(value: object, zero: Values) -> object:
    """Python's real numbers stay as they are, since they may be axes or sizes."""
    if isinstance(value, Values):
        return Complex(value, value.like(np.zeros_like(value.ids)))
    if type(value) is complex:
        return Complex(zero.lift(value.real), zero.lift(value.imag))
    return value


def _part(value: Any, part: str) -> object:
    """The "real" or the "imag" part of a number, of a tensor, or of each of several."""
    if isinstance(value, list):
        return [_part(item, part) for item in value]
    if isinstance(value, Values):
        return value if part == "real" else value.like(np.zeros_like(value.ids))
    return getattr(value, part)
