"""The user's functions within an equation that has several, or that takes more than the state."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchcdm.aliases import FieldLike
from torchcdm.errors import FieldError
from torchcdm.fields.layout import Layout, describe
from torchcdm.fields.markers import Field, Map
from torchcdm.fields.model.signatures import Signature
from torchcdm.problems.grid import OnGrid
from torchcdm.problems.names import TIME_NAMES

Parameter = inspect.Parameter
Function = Callable[..., Tensor]
"""Of a clock, a state in the user's shape, and the keywords that vary."""


class WrongTerm(FieldError):
    """A term ran, but what it returned has the wrong form."""


class Term:
    """One function, which gets the time if it takes one, and the varied keywords that it has."""

    def __init__(
        self, name: str, function: FieldLike, states: Sequence[str], varied: frozenset[str]
    ) -> None:
        """`states` names its arguments after the time."""
        self.batched: bool | None = None
        while isinstance(function, Field):
            self.batched, function = function.batched, function.f
        if isinstance(function, Map):
            raise FieldError(f"the {name} is a Map, but must give a rate in continuous time.")
        self.name, self.function = name, function
        signature = Signature.of(function, varied)
        self.keywords = {
            key: argument
            for key, argument in signature.arguments.items()
            if argument.default is not argument.empty or key in varied
        }
        self._is_timed = _takes_time(name, signature, states)

    def __call__(self, t: Tensor, *states: object, **keywords: Tensor) -> Tensor:
        own = {key: value for key, value in keywords.items() if key in self.keywords}
        value = self.function(*([t.clone()] if self._is_timed else []), *states, **own)
        if not isinstance(value, Tensor):
            raise WrongTerm(
                f"the {self.name} returned {describe(value)}, but must return one tensor. Join "
                "components with torch.stack, and write a constant as torch.full_like(x, value)."
            )
        return value

    def velocity(self, t: Tensor, x: Tensor, *others: object, **keywords: Tensor) -> Tensor:
        """Its value, which must have the shape of x. It gets a copy of x, which it may change."""
        value = self(t, x.clone(), *others, **keywords)
        if value.shape != x.shape:
            raise WrongTerm(
                f"the {self.name} returned shape {tuple(value.shape)} for a state of shape "
                f"{tuple(x.shape)}. They must be equal."
            )
        return value


def _takes_time(name: str, signature: Signature, states: Sequence[str]) -> bool:
    required = signature.required()
    is_open_ended = any(a.kind is a.VAR_POSITIONAL for a in signature.arguments.values())
    if is_open_ended or not signature.arguments:  # The second is one of torch's own functions.
        return is_open_ended
    time_comes_first = TIME_NAMES.isdisjoint(required[1:])
    if len(required) == len(states) + 1 and time_comes_first:
        return True
    if len(required) == len(states) and TIME_NAMES.isdisjoint(required):
        return False
    listed = ", ".join(states)
    raise FieldError(
        f"the {name} takes ({', '.join(required)}), but is called with (t, {listed}) or "
        f"({listed}). Give any other arguments defaults."
    )


class Equation(ABC):
    """The terms of a private copy of an `SDE` or a `Delay`.

    Called as f(t, x), it gives a velocity in which every term has a part. So the checks of a flow,
    of how it is called and of its Jacobian, hold for all the terms at once.
    """

    refusal: ClassVar[str]  # Why a call that does not run it on a grid has no meaning for it.

    def __init__(self, wrapper: nn.Module, terms: Sequence[Term], owners: Sequence[object]) -> None:
        """`owners` are the user's objects, whose attributes may be varied."""
        self.__self__ = wrapper  # As for a method: the module that its weights belong to.
        self.owners = [getattr(owner, "__self__", owner) for owner in owners]
        self.batched = next((term.batched for term in terms if term.batched is not None), None)
        keywords = {key: each for term in terms for key, each in term.keywords.items()}
        self.__signature__ = inspect.Signature(
            [
                *(Parameter(name, Parameter.POSITIONAL_ONLY) for name in ("_t", "_x")),
                *(
                    Parameter(key, Parameter.KEYWORD_ONLY, default=each.default)
                    for key, each in keywords.items()
                ),
            ]
        )

    def require_fit(self, layout: Layout, for_a_run: bool) -> None:
        kind = type(self.__self__).__name__
        if not for_a_run:
            raise ValueError(
                f"this call does not take {self.refusal} The calls that take it are "
                "lyapunov_spectrum, diagnose, sweep and trajectory, and the penalties 'ftle', "
                "'spectrum' and 'mean_spectrum'."
            )
        if layout.is_tuple:
            raise ValueError(
                f"{kind} needs its state as one tensor, but got a tuple. Join the parts with "
                "torch.cat, and split them inside the functions."
            )

    @abstractmethod
    def __call__(self, t: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor: ...

    @abstractmethod
    def field_on(self, grid: OnGrid) -> Function:
        """f(t, x) for the states of a run on this grid, by which it is known again."""

    @abstractmethod
    def step_on(self, grid: OnGrid) -> Function:
        """The next state, from a row of inputs and the state. The row begins with the time."""


def stage_time(t: Tensor, h: float | Tensor, node: float) -> Tensor:
    """Just inside the step, so that a drive which switches at its edge is read on this side."""
    gap = torch.finfo(t.dtype).eps ** 0.5
    return t + h * min(max(node, gap), 1 - gap)


def shared_entry(inputs: Tensor, place: int) -> Tensor:
    """A number that is the same in the rows of all the members."""
    return inputs.reshape(-1)[place]
