"""Wrappers that tell the library what it cannot find out by itself."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchcdm.aliases import ArrayLike, FieldLike
from torchcdm.errors import checked_keywords
from torchcdm.fields.layout import as_tensor


def require_callable(name: str, value: object) -> None:
    if isinstance(value, type) or not callable(value):
        raise TypeError(f"{name} must be a function or an nn.Module instance, but got {value!r}.")


def _refuse_packed(inputs: object) -> None:
    if isinstance(inputs, PackedSequence):
        raise TypeError(
            "a Map's inputs must be padded, not packed: `inputs, lengths = "
            "pad_packed_sequence(packed)`. A regulariser takes those as `lengths`."
        )


def _is_finite(values: Tensor) -> bool:
    """Without the temporaries of `isfinite`, which are larger than the values themselves."""
    values = values.detach()
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    if not values.is_floating_point():
        return True
    return bool(values.amax().isfinite() and values.amin().isfinite())


@checked_keywords
class Field(nn.Module):
    """A flow ẋ = f(t, x), with a note of whether `f` is written for a batch or for one member.

    Without it the library finds that out by trying `f`. Calling a `Field` calls `f`, so it returns
    the shape of its state.

    Args:
        f: a function or module f(t, x) or f(x), or a `Map`.
        batched: True if `f` takes states (B, ...), False if it takes one member, and None to
            find out. False also confirms that the rows of a state are separate members, where
            `f` would couple them if it were given them together.

    >>> from torchcdm import stability_matrix
    >>> pull = Field(lambda x: x.mean(0) - x, batched=False)
    >>> stability_matrix(pull, [[1.0, 2.0], [3.0, 5.0], [8.0, 13.0]]).shape
    torch.Size([3, 2, 2])
    """

    def __init__(self, f: FieldLike, batched: bool | None = None) -> None:
        super().__init__()
        require_callable("f", f)
        if batched is not None and not isinstance(batched, bool):
            raise TypeError(f"batched must be True, False or None, but got {batched!r}.")
        self.f = f
        self.batched = batched

    def forward(self, *args: object, **kwargs: object) -> Any:
        """Call `f`, and return what it does.

        Args:
            *args: the arguments of `f`.
            **kwargs: its keywords.
        """
        return self.f(*args, **kwargs)


@checked_keywords
class Map(nn.Module):
    """A discrete system: x ← step(x), x ← step(i, x) at step number i, or x ← step(inputs[i], x).

    Durations count steps, and exponents are per step. Calling a `Map` calls `step`, so it returns
    the shape of its state.

    Args:
        step: a function or module that gives the next state, or one of torch's recurrent cells
            or layers. A layer's state is (B, layers, H), and an LSTM's is the pair (h, c).
            Without inputs such a network runs in closed loop: its output is its next input.
        inputs: the drive at each step, (T, m) for all members or (T, B, m) for each. It is time
            first, even for a `batch_first` layer. The transient uses inputs too.

    >>> from torchcdm import stability_matrix
    >>> driven = Map(lambda u, x: u * x, inputs=[[2.0], [3.0]])
    >>> stability_matrix(driven, [1.0], t=1).tolist()
    [[3.0]]
    """

    inputs: Tensor | None

    def __init__(self, step: FieldLike, inputs: ArrayLike | None = None) -> None:
        super().__init__()
        require_callable("step", step)
        _refuse_packed(inputs)
        self.step = step
        if inputs is not None:
            inputs = as_tensor("inputs", inputs, torch.device("cpu"))
            if not 1 <= inputs.ndim <= 3 or inputs.numel() == 0:
                raise ValueError(
                    f"inputs must have shape (T, m) or (T, B, m), but got {tuple(inputs.shape)}."
                )
            if not _is_finite(inputs):
                raise ValueError("inputs must be finite, but hold NaN or infinity.")
        self.register_buffer("inputs", inputs, persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "inputs":
            _refuse_packed(value)
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """torch refuses to copy a tensor with a graph, as embedded inputs have. This drops it."""
        if self.inputs is not None and not self.inputs.is_leaf:
            memo.setdefault(id(self.inputs), self.inputs.detach().clone())
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def forward(self, *args: object, **kwargs: object) -> Any:
        """Call `step`, and return what it does.

        Args:
            *args: the arguments of `step`.
            **kwargs: its keywords.
        """
        return self.step(*args, **kwargs)


@checked_keywords
class Hybrid(nn.Module):
    """A flow with resets: when event(x) falls through zero, the state becomes reset(x).

    The crossing is located, and the tangent vectors get the saltation matrix

        S = DR + (f⁺ − DR f⁻ − ∂R/∂t) ∇hᵀ / (∇h·f⁻ + ∂h/∂t),

    where h is the event, R the reset, and f⁻ and f⁺ the flow before and after it. Calling a
    `Hybrid` calls `flow`, so it returns the shape of its state.

    Args:
        flow: a function or module f(t, x) or f(x).
        event: h(x) or h(t, x), with any number of entries for each state.
        reset: R(x) or R(t, x), the next state. Its keyword `fired`, if it has one, gets a mask in
            the shape of the event's value. It must leave those entries above zero, or at zero and
            rising. Others that it takes through zero fire next, at the same time.

    >>> from torchcdm import trajectory
    >>> neuron = Hybrid(torch.ones_like, lambda v: 1 - v, torch.zeros_like)
    >>> round(trajectory(neuron, [0.0], [0.0, 2.25]).x[-1].item(), 6)
    0.25
    """

    def __init__(self, flow: FieldLike, event: FieldLike, reset: FieldLike) -> None:
        super().__init__()
        for name, function in {"flow": flow, "event": event, "reset": reset}.items():
            require_callable(name, function)
        self.flow, self.event, self.reset = flow, event, reset

    def forward(self, *args: object, **kwargs: object) -> Any:
        """Call `flow`, and return what it does.

        Args:
            *args: the arguments of `flow`.
            **kwargs: its keywords.
        """
        return self.flow(*args, **kwargs)
