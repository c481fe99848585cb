"""Keep the trace of a derivative, for later calls whose value is traced to the same operations.

The operations that give a value settle its derivative. So only the value is traced on each call,
which finds the present weights and shows any change to an attribute, a closure or a branch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch._ops import OpOverload

from torchcdm.compiler.trace import Function, Trace
from torchcdm.compiler.weights import Weight
from torchcdm.fields.tracing import ThreadMode, reads_only_a_shape, storage, tensors_in


class Literals(ThreadMode):
    """Notes the tensors that are made from no other tensor's values, as by `torch.zeros`."""

    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self._trace = trace
        self.made: dict[int, object] = {}  # By storage. Each is kept, so none is used twice.
        self.python_saw_a_constant = False

    def __torch_dispatch__(
        self, func: OpOverload, types: Sequence[type], args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        given = [] if reads_only_a_shape(func) else list(tensors_in((args, kwargs)))
        is_literal = all(storage(tensor) in self.made for tensor in given)
        for tensor in tensors_in(result):
            if is_literal:
                self.made[storage(tensor)] = tensor
            elif not self._trace.is_live(tensor):  # A live one's first values are copied already.
                self.made.pop(storage(tensor), None)
        self.python_saw_a_constant |= not is_literal and isinstance(result, bool | int | float)
        return result


@dataclass(frozen=True)
class Extension:
    """A function that carries on from where another, `first`, ended.

    Attributes:
        places: for each of its weights, the place among those of `first`, or None for a literal.
    """

    function: Function
    places: list[int | None]

    @classmethod
    def of(
        cls, first: Function, function: Function, trace: Trace, literals: Literals
    ) -> "Extension | None":
        """None if it reads a constant that a later trace of `first` would not give."""
        shared = {id(constant) for constant in first.constants}
        others = [constant for constant in function.constants if id(constant) not in shared]
        are_literal = all(trace.origins[storage(c)].place in literals.made for c in others)
        if literals.python_saw_a_constant or not are_literal:
            return None
        places = {(id(weight.copy), weight.part): i for i, weight in enumerate(first.weights)}
        return cls(function, [places.get((id(w.copy), w.part)) for w in function.weights])

    def weights_after(self, first: Function) -> list[Weight]:
        """Those that stand for its own, when it carries on from this other trace of `first`."""
        pairs = zip(self.function.weights, self.places, strict=True)
        return [own if place is None else first.weights[place] for own, place in pairs]
