"""Operations that only move entries about, or fill with zeros. They are run on the ids."""

from collections.abc import Sequence

import torch

from torchcdm.compiler.primitives.elementwise import DETACH
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.values import Operand, Values

_OF_ONE_TENSOR = [
    *("clone", "cat", "stack", "roll", "flip", "repeat", "tril", "triu", "diag_embed"),
    *("select_backward", "slice_backward", "diagonal_backward", "pixel_shuffle", "pixel_unshuffle"),
    *(f"{kind}_pad{axes}d" for kind in ("reflection", "replication") for axes in (1, 2, 3)),
]
_OF_TWO_TENSORS = ["select_scatter", "slice_scatter", "diagonal_scatter"]


def moved(call: Call, arguments: Sequence[object], data: Sequence[int]) -> Values:
    """The call, with ids at the positions `data`. Any other tensor must be a constant index."""
    first = arguments[0][0] if isinstance(arguments[0], list) else arguments[0]
    assert isinstance(first, Values)

    def as_ids(argument: Operand | list[Operand]) -> object:
        if isinstance(argument, list):
            return [as_ids(item) for item in argument]
        ids = first.lift(argument).ids
        return torch.tensor(ids, device="cpu") if isinstance(argument, Values) else int(ids)

    given = [as_ids(a) if place in data else as_index(a) for place, a in enumerate(arguments)]  # type: ignore[arg-type]
    return first.like(call.function(*given, **call.kwargs).numpy())


def as_index(argument: object) -> object:
    """With its constant `Values` as torch's tensors again."""
    if isinstance(argument, list):
        return [as_index(item) for item in argument]
    if not isinstance(argument, Values):
        return argument
    if not argument.is_constant:
        raise Unfusable("with an index that depends on the time or the state")
    return torch.tensor(argument.integers(), dtype=argument.dtype, device="cpu")


@rule(*_OF_ONE_TENSOR, linear=(0,))
def move_one(*arguments: object, call: Call, **options: object) -> Values:
    return moved(call, arguments, data=(0,))


@rule(*_OF_TWO_TENSORS, linear=(0, 1))
def move_two(*arguments: object, call: Call) -> Values:
    return moved(call, arguments, data=(0, 1))


@rule("detach_copy", linear=(0,))
def detach(a: Values) -> Values:
    return a.apply(DETACH)


@rule("constant_pad_nd", linear=(0, 2))
def pad(a: Values, widths: list[int], value: float = 0, *, call: Call) -> Values:
    return moved(call, [a, widths, value], data=(0, 2))
