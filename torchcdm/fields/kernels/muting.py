"""Drop the warnings of one call into torch's C++, without the filters that all threads share."""

import builtins
from collections.abc import Callable
from types import FunctionType
from typing import TypeVar

Result = TypeVar("Result")


def _call(function: Callable[..., Result], /, *args: object, **kwargs: object) -> Result:
    return function(*args, **kwargs)


muted = FunctionType(_call.__code__, {"__name__": None, "__builtins__": builtins})
"""`muted(function, *args, **kwargs)` calls a built-in function, and drops its warnings.

Such a warning belongs to the Python frame that made the call, and CPython drops the warnings of a
frame whose module is None. Warnings from Python code further down are shown as usual.
"""
