"""Run a field's TorchScript and torch.compile parts as they are written, in this thread only."""

import functools
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch._guards import TracingContext, tracing
from torch._subclasses import FakeTensorMode


@contextmanager
def uncompiled() -> Iterator[None]:
    """Optimised code loses forward derivatives, and compiled code has no second ones."""
    with ExitStack() as stack:
        stack.enter_context(torch.jit.optimized_execution(False))
        if "torch._dynamo" in sys.modules:
            stack.enter_context(tracing(_inside_a_kernel()))
        yield


@functools.cache
def _inside_a_kernel() -> TracingContext:
    """A context in which torch.compile's wrappers call the original function.

    `torch.compiler.set_stance` would do the same, but to every thread.
    """
    mode = FakeTensorMode()
    mode.in_kernel_invocation = True
    return TracingContext(mode)
