"""A rule says what an aten operation means, in terms of primitives.

It takes the operation's own arguments, with `Values` for tensors, and returns `Values`, or a tuple
of them with None for a result that it does not give. It raises `Unfusable` for a case that it does
not cover. An operation with no rule that fits is tried through torch's own decompositions.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from torch import Tensor
from torch._ops import OpOverload

Function = TypeVar("Function", bound=Callable[..., object])


@dataclass(frozen=True)
class Call:
    """The traced call itself. A rule gets it by having a keyword-only argument named `call`."""

    function: OpOverload
    args: Sequence[object]
    kwargs: Mapping[str, object]
    results: Sequence[Tensor | None]

    @property
    def name(self) -> str:
        return self.function.overloadpacket.__name__

    def shape(self, result: int = 0) -> tuple[int, ...]:
        tensor = self.results[result]
        assert tensor is not None
        return tuple(tensor.shape)


@dataclass(frozen=True)
class Rule:
    function: Callable[..., object]
    linear: tuple[int, ...] = ()

    @cached_property
    def _signature(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def keywords(self, call: Call) -> dict[str, Call]:
        return {"call": call} if "call" in self._signature.parameters else {}

    def fits(self, call: Call) -> bool:
        """Whether it takes these arguments. Another overload of the operation may have others."""
        try:
            self._signature.bind(*call.args, **call.kwargs, **self.keywords(call))
        except TypeError:
            return False
        return True


REAL_RULES: dict[str, Rule] = {}
COMPLEX_RULES: dict[str, Rule] = {}
SPARSE_RULES: dict[str, Rule] = {}


def rule(*names: str, linear: tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """Register the rule for these aten operations, and for their forms in place.

    If it is `linear` in the arguments at some positions, taken together, then it serves for complex
    tensors too, a part at a time.
    """
    return _registrar(REAL_RULES, names, linear)


def complex_rule(*names: str) -> Callable[[Function], Function]:
    """The same for calls with a complex argument or result. Their inexact tensors are `Complex`."""
    return _registrar(COMPLEX_RULES, names)


def sparse_rule(*names: str) -> Callable[[Function], Function]:
    """The same for calls with a constant sparse matrix, which is a `Sparse`."""
    return _registrar(SPARSE_RULES, names)


def _registrar(
    rules: dict[str, Rule], names: Sequence[str], linear: tuple[int, ...] = ()
) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        rules.update(dict.fromkeys(names, Rule(function, linear)))
        return function

    return register
