"""Errors and warnings, and the checks that plain arguments share."""

import difflib
import functools
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar, Unpack, cast, get_args, get_origin

import torch

_Call = TypeVar("_Call", bound=Callable[..., object])

_PASSED_OVER = {"torchcdm", "torch", "contextlib"}
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class FieldError(ValueError):
    """The field cannot be called or differentiated correctly."""


class NumericalWarning(RuntimeWarning):
    """A result may not be what it seems. Every warning of the library has this class."""


def package_of(frame: FrameType) -> str:
    """The top-level package of a running frame. That of `muted` has no name."""
    module = frame.f_globals.get("__name__", "")
    return "torchcdm" if module is None else module.partition(".")[0]


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and package_of(frame) in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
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


def suggest(given: object, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, and all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(given), names, n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(map(repr, names[:24])) + (", ..." if len(names) > 24 else "")
    return f"{guess}The choices are {listed}." if names else "There are none to choose from."


def checked_keywords(call: _Call) -> _Call:
    """Decorate a public function, method or class, so that a misspelt keyword names the nearest.

    The real keywords are those of the signature, and the keys of `**options: Unpack[Options]`.
    On a dataclass, put this above `@dataclass`.
    """
    if isinstance(call, type):
        call.__init__ = checked_keywords(call.__init__)  # type: ignore[misc]
        return cast(_Call, call)

    name = call.__qualname__.removesuffix(".__init__")
    keywords = _keywords_of(call)

    @functools.wraps(call)
    def checked(*args: object, **given: object) -> object:
        for keyword in given:
            if keyword not in keywords:
                raise TypeError(
                    f"{name}() got an unexpected keyword argument {keyword!r}. "
                    f"{suggest(keyword, keywords)}"
                )
        return call(*args, **given)

    return cast(_Call, checked)


def _keywords_of(call: Callable[..., object]) -> list[str]:
    keywords: list[str] = []
    for name, parameter in inspect.signature(call).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            annotation = parameter.annotation
            if get_origin(annotation) is not Unpack:
                raise TypeError(f"annotate **{name} of {call.__qualname__} as Unpack[a TypedDict].")
            (options,) = get_args(annotation)
            keywords.extend(options.__annotations__)
        elif parameter.kind is not parameter.VAR_POSITIONAL and name not in ("self", "cls"):
            keywords.append(name)
    return keywords


def one_of(name: str, value: Any, valid: Iterable[str]) -> str:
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


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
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
