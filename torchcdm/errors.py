"""Errors and warnings, and the checks that plain arguments share."""

import difflib
import functools
import inspect
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar, Unpack, cast, get_args, get_origin

import torch

_Call = TypeVar("_Call", bound=Callable[..., object])

# The packages whose frames lie between a user's line and the cause of a warning.
_PASSED_OVER = {"torchcdm", "torch", "contextlib"}
# A name is suggested if half of it matches. difflib's own 0.6 misses slips in short names.
_LEAST_LIKENESS = 0.5
_MOST_CHOICES_LISTED = 24  # A longer list would bury the message.
_RECEIVERS = ("self", "cls")

_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class FieldError(ValueError):
    """The field cannot be called or differentiated correctly.

    >>> import torchcdm as cdm
    >>> try:
    ...     cdm.stability_matrix(lambda x: x + torch.rand_like(x), [1.0])
    ... except cdm.FieldError:
    ...     print("a random field has no Jacobian")
    a random field has no Jacobian
    """


class NumericalWarning(RuntimeWarning):
    """A result may not be what it seems. Every warning of the library has this class.

    To stop at the first one:

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", NumericalWarning)
    """


def package_of(frame: FrameType) -> str:
    """The top-level package of a running frame. That of `muted` has no name."""
    module = frame.f_globals.get("__name__", "")
    return "torchcdm" if module is None else module.partition(".")[0]


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and package_of(frame) in _PASSED_OVER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, NumericalWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn`. `warnings.catch_warnings` would act on all threads."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def one_warning_for_each_cause() -> Iterator[None]:
    """For a call with many runs. Of warnings that differ only in figures, the first stands."""
    with held_warnings() as messages:
        yield
    causes: dict[str, str] = {}
    for message in messages:
        causes.setdefault(cause_of(message), message)
    for message in causes.values():
        warn(message)


def cause_of(message: str) -> str:
    """What is left of a warning without its figures."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", message)


def suggest(given: object, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, and all of them."""
    names = list(valid)
    if not names:
        return "There are none to choose from."
    nearest = difflib.get_close_matches(str(given), names, n=1, cutoff=_LEAST_LIKENESS)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(map(repr, names[:_MOST_CHOICES_LISTED]))
    if len(names) > _MOST_CHOICES_LISTED:
        listed += ", ..."
    return f"{guess}The choices are {listed}."


def checked_keywords(call: _Call, others: Iterable[str] = ()) -> _Call:
    """Decorate a public function, method or class, so that a misspelt keyword names the nearest.

    The real keywords are those of the signature, and the keys of `**options: Unpack[Options]`.
    For a `**options` of another type, list them as `others`. On a dataclass, put this above
    `@dataclass`.
    """
    if isinstance(call, type):
        call.__init__ = checked_keywords(call.__init__, others)  # type: ignore[misc]
        return cast(_Call, call)

    name = call.__qualname__.removesuffix(".__init__")
    keywords: list[str] = []
    nor_an_option = ""
    for parameter in inspect.signature(call).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords.extend(others or _keys_of(parameter))
            nor_an_option = f", which is not a {parameter.name} option either"
        elif parameter.kind is not parameter.VAR_POSITIONAL and parameter.name not in _RECEIVERS:
            keywords.append(parameter.name)

    public = [keyword for keyword in keywords if not keyword.startswith("_")]

    @functools.wraps(call)
    def checked(*args: object, **given: object) -> object:
        for keyword in given:
            if keyword not in keywords:
                raise TypeError(
                    f"{name}() got an unexpected keyword argument {keyword!r}{nor_an_option}. "
                    f"{suggest(keyword, public)}"
                )
        return call(*args, **given)

    return cast(_Call, checked)


def _keys_of(options: inspect.Parameter) -> Iterable[str]:
    if get_origin(options.annotation) is not Unpack:
        raise TypeError(f"annotate **{options.name} as Unpack[a TypedDict].")
    (typed_dict,) = get_args(options.annotation)
    return typed_dict.__annotations__


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    """`value`, if it is one of the valid names."""
    names = list(valid)
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"{name}={value!r} is not known. {suggest(value, names)}")
    return value


def number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    try:
        if isinstance(value, bool | str | bytes):
            raise TypeError
        result = float(value.detach() if isinstance(value, torch.Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one real number, but got {value!r}.") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, but got {result}.")
    return result


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted}, but got {result:g}.")
    return result


def integer(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but got {value!r}.") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, but got {result}.")
    return result
