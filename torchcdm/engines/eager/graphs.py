"""Repeat some of torch's operations with one launch, as a CUDA graph."""

import functools
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from torchcdm.errors import warn
from torchcdm.fields.probes import agree
from torchcdm.fields.tracing import tensors_in

Action = Callable[[], None]

_LONGEST_REASON = 200  # Characters of an error that go into a warning.
_WAIT_FOR_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
# The rest of torch.linalg calls solvers, which read their status on the host.
_PLAIN_LINALG = ("linalg_vector_norm", "linalg_cross")
_OLDER_LINALG = ("cholesky", "cholesky_solve", "cholesky_inverse", "triangular_solve", "geqrf")
# These read on the host a value, or the size of a mask, that they are given as a tensor.
_READ_OPERAND = re.compile(r"aten\.(masked_fill_?\.Tensor|index_fill_?\.int_Tensor|masked_scatter)")

_capturing = threading.Lock()  # torch allows a process one capture at a time.


def has_graphs(device: torch.device) -> bool:
    return hasattr(getattr(torch, device.type, None), "CUDAGraph")


def current_stream(device: torch.device) -> Any:
    return getattr(torch, device.type).current_stream(device)


class Graphed:
    """An action that reads and writes only tensors which stay in place, and returns nothing.

    `written` are those that it changes. The first call runs it, captures it, and checks the graph.
    One that waits for the device cannot be captured, and goes on running as it is.
    """

    def __init__(self, action: Action, written: Sequence[Tensor]) -> None:
        self._action, self._written = action, written
        self._run: Action | None = None

    def __call__(self) -> None:
        if self._run is not None:
            return self._run()
        device = self._written[0].device
        backend, main = getattr(torch, device.type), current_stream(device)
        with _capturing, backend.device(device):
            side = _side_stream(device, main)  # The default stream cannot be captured.
            side.wait_stream(main)
            try:
                with backend.stream(side):
                    self._run = self._first_call(backend)
            finally:
                main.wait_stream(side)

    def _first_call(self, backend: Any) -> Action:
        """It also sets up the libraries' workspaces for this stream, which a capture must not."""
        before = [tensor.clone() for tensor in self._written]
        with _Waits() as waits:
            self._action()
        if waits.found:
            return self._action

        expected = [tensor.clone() for tensor in self._written]
        try:
            graph = self._capture(backend)
            copy_all(self._written, before)
            graph.replay()
            if all(map(_agree, self._written, expected)):
                return graph.replay
            reason = "its results differ from theirs"
        except RuntimeError as error:
            reason = " ".join(str(error).split())[:_LONGEST_REASON]
        warn(f"this job's operations are launched one by one, since a CUDA graph failed: {reason}")
        copy_all(self._written, expected)
        return self._action

    def _capture(self, backend: Any) -> Any:
        """`torch.cuda.graph` would also empty the cache of memory that training relies on."""
        graph = backend.CUDAGraph()
        graph.capture_begin(capture_error_mode="thread_local")  # Other threads may use the device.
        try:
            self._action()
        except BaseException:
            with suppress(RuntimeError):
                graph.capture_end()
            raise
        graph.capture_end()
        return graph


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    if targets:
        torch._foreach_copy_(list(targets), list(sources))


@functools.cache
def _side_stream(device: torch.device, main: object) -> Any:
    """Graphs from one stream share cuBLAS's workspace, so they must never run side by side."""
    return getattr(torch, device.type).Stream(device)


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Atomic sums, as in the gradient of an index, differ in round-off from run to run."""
    if found.is_complex():
        found, expected = torch.view_as_real(found), torch.view_as_real(expected)
    return agree(found.flatten(), expected.flatten())


class _Waits(TorchDispatchMode):
    """Notes whether any operation needs the host.

    A capture that meets one fails, and torch may then be unable to draw random numbers.
    """

    found = False

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        self.found |= _needs_host(func, list(tensors_in((args, kwargs))), list(tensors_in(result)))
        return result


def _needs_host(func: OpOverload, operands: list[Tensor], results: list[Tensor]) -> bool:
    name = func.overloadpacket.__name__
    on_host = [tensor for tensor in operands + results if tensor.device.type == "cpu"]
    if len(on_host) == len(operands + results):
        return False  # It computes a constant.
    if on_host:  # One number goes to a kernel by value, unless it is only being copied.
        return "copy" in name or any(tensor.ndim for tensor in on_host)
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        return any(tensor.dtype == torch.bool for tensor in operands[1:])
    if "linalg" in name or name in _OLDER_LINALG:
        return name not in _PLAIN_LINALG
    return bool(_READ_OPERAND.match(str(func))) or not _WAIT_FOR_VALUES.isdisjoint(func.tags)
