"""Keep torch's compilers off a field, and off the library itself, in this thread only."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar, cast

import torch
from torch._guards import TracingContext, tracing
from torch._subclasses import FakeTensorMode

_Call = TypeVar("_Call", bound=Callable[..., object])


@contextmanager
def uncompiled() -> Iterator[None]:
    """Optimised code loses forward derivatives, and compiled code has no second ones."""
    may_be_compiled = "torch._dynamo" in sys.modules
    with (
        torch.jit.optimized_execution(False),
        tracing(_inside_a_kernel()) if may_be_compiled else nullcontext(),
    ):
        yield


def never_compiled(call: _Call) -> _Call:
    """Have torch.compile end its graph at this call, and leave alone all that it runs."""
    # To ask for that at once would import the compiler, which takes seconds.
    disabled = functools.cache(lambda: torch.compiler.disable(call))

    @functools.wraps(call)
    def uncompiled(*args: object, **kwargs: object) -> object:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(call)(*args, **kwargs)
        return (disabled() if "torch._dynamo" in sys.modules else call)(*args, **kwargs)

    return cast(_Call, uncompiled)


@functools.cache
def _inside_a_kernel() -> TracingContext:
    """A context in which torch.compile's wrappers call the original function.

    `torch.compiler.set_stance` would do the same, but to every thread.
    """
    mode = FakeTensorMode()
    mode.in_kernel_invocation = True
    return TracingContext(mode)
