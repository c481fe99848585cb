"""What the public calls accept."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ForwardRef, TypeAlias

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    _Nested: TypeAlias = "ArrayLike"
else:  # A plain string would be looked up in the module of each call that uses the alias.
    _Nested = ForwardRef("ArrayLike", module=__name__)

ArrayLike: TypeAlias = Tensor | np.ndarray | complex | Sequence[_Nested]
"""A tensor, an array, a number, or nested lists of them."""

StateLike: TypeAlias = ArrayLike | tuple[Tensor, ...]
"""One state or a batch of them. A tuple of tensors is one state in several parts."""

StartLike: TypeAlias = StateLike | Callable[[Tensor], StateLike]
"""Where a run starts. That of a `Delay` is a constant history, or a function of the time."""

FieldLike: TypeAlias = Callable[..., object]
"""A function or module that is called as f(t, x) or f(x), or a `Field` or a `Map`."""

Params: TypeAlias = Mapping[str, ArrayLike]
"""From the name of an attribute or a keyword of the field, to a value for each member."""

PathLike: TypeAlias = str | os.PathLike[str]
