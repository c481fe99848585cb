"""A user's function of the state, such as a surface or a measurement, behind one way to call it."""

from collections.abc import Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike
from torchcdm.errors import FieldError
from torchcdm.fields.kernels.plain import plain
from torchcdm.fields.kernels.uncompiled import uncompiled
from torchcdm.fields.layout import describe
from torchcdm.fields.markers import require_callable
from torchcdm.fields.model import Model
from torchcdm.fields.model.signatures import Signature
from torchcdm.fields.probes import agree, nearby
from torchcdm.fields.system import System

# So many states show whether a function takes a batch, and are seldom the length of another axis.
_PROBES = 7
# Of the states that one call gets. It bounds the memory of a large function's activations.
_ENTRIES_AT_ONCE = 2**18


class Observable:
    """g(x) or g(t, x), written for one state or for a batch, with `size` values for each.

    It gets those of the system's `params` that it has keywords for. It need not be differentiable.
    """

    def __init__(self, name: str, function: FieldLike, system: System, t: float, x: Tensor) -> None:
        """Find how to call it, near the states x. `name` is the user's argument."""
        require_callable(name, function)
        arguments = Signature.of(function, frozenset()).arguments
        self._keywords = [key for key in system.params if key in arguments]
        self._model = Model(function, x.dtype, x.device, self._keywords)
        self._name, self._layout = name, system.layout

        system, x = nearby(system.planned(size=None), x, _PROBES)
        times = x.new_full((len(x),), t)
        values = self._find_calling(times, x, self._own(system.params))
        self.size = values.shape[1]
        self._maps = self._can_map(times, x, self._own(system.params), values)

    def __call__(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        """(M, size), at the states (M, n), each with its own time and parameters."""
        evaluate = self._mapped if self._maps else self._looped
        t, own, values = t.to(x), self._own(params), x.new_empty(len(x), self.size)
        at_once = max(1, _ENTRIES_AT_ONCE // x.shape[1])
        for first in range(0, len(x), at_once):
            rows = slice(first, first + at_once)
            values[rows] = evaluate(t[rows], x[rows], _select(own, rows))
        return values

    def along(self, times: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        """(T, B, size), on the paths (T, B, n) of members with these parameters."""
        own = {
            key: v.expand(len(x), *v.shape).flatten(0, 1) for key, v in self._own(params).items()
        }
        values = self(times.repeat_interleave(x.shape[1]), x.flatten(0, 1), own)
        return values.unflatten(0, x.shape[:2])

    def of_member(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        """(size,), at one state (n,)."""
        return self._call(t, x[None] if self._lifted else x, self._own(params)).reshape(-1)

    def _own(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        return {key: params[key] for key in self._keywords}

    def _call(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        state = self._layout.unflatten(x.clone())
        with uncompiled(), plain(x.dtype) if self._casts else nullcontext():
            value = self._model(t.clone() if self._timed else None, state, params)
        if isinstance(value, float):
            return x.new_tensor(value)
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            raise FieldError(
                f"{self._name} must return a tensor of real numbers, such as x[..., 0] - 1, but "
                f"returned {describe(value)}."
            )
        return value.detach().to(x.dtype)

    def _looped(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        return torch.stack([self.of_member(t[i], x[i], _select(params, i)) for i in range(len(x))])

    def _mapped(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        return torch.vmap(self.of_member)(t, x, params)

    def _ways_to_call(self) -> Iterator[tuple[bool, bool, bool]]:
        """Whether to cast clashing dtypes, to pass the time, and to pass a batch of one."""
        for casts in (False, True):
            for timed in self._model.takes_clock():
                yield casts, timed, True
                yield casts, timed, False

    def _find_calling(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        """Settle on the first way that works, and return the values that it gives."""
        for way in self._ways_to_call():
            self._casts, self._timed, self._lifted = way
            try:
                values = self._looped(t, x, params)
                if self._lifted and not self._takes_batches(t, x, params):
                    continue
            except Exception as error:  # The user's code may raise anything.
                failure = error
                continue
            if not agree(values, self._looped(t, x, params)):
                raise FieldError(f"{self._name} gave two different values for the same state.")
            return values
        if isinstance(failure, FieldError):
            raise failure
        state = describe(self._layout.unflatten(x[0]))
        raise FieldError(
            f"{self._name} is called as g(x) or g(t, x), but with x {state}, or a batch of them, "
            f"it raised {failure!r:.200}"
        ) from failure

    def _takes_batches(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> bool:
        """`x[0]` runs on a batch too, but does not give a row for each member."""
        shared = _select(params, 0)
        together = self._call(t[0], x, shared)
        apart = torch.stack([self.of_member(t[0], state, shared) for state in x])
        has_rows = together.shape[:1] == x.shape[:1] and together.numel() == apart.numel()
        return has_rows and agree(together.reshape(apart.shape), apart)

    def _can_map(self, t: Tensor, x: Tensor, params: dict[str, Tensor], values: Tensor) -> bool:
        try:
            return agree(self._mapped(t, x, params), values)
        except Exception:  # It takes a Python number from the state, or vmap refuses it.
            return False


def _select(params: dict[str, Tensor], rows: int | slice) -> dict[str, Tensor]:
    return {name: values[rows] for name, values in params.items()}
