"""Convolutions in any number of dimensions, as products with shifted views of a padded input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.graph import ZERO
from torchcdm.compiler.ops import blocked
from torchcdm.compiler.ops.product import is_unrolled, matmul
from torchcdm.compiler.ops.reduction import total
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.values import Values

# Shifted views also compute results for the padding between two rows, and round up to whole
# vectors. Beyond this factor of waste, it is faster to copy out each window.
_MOST_WASTE = 2


@dataclass(frozen=True)
class Windows:
    """Along each axis, result i reads the padded input at stride·i + dilation·tap."""

    kernel: Sequence[int]
    stride: Sequence[int]
    dilation: Sequence[int]
    padding: Sequence[int]  # Before the input. A negative one cuts it.
    result: Sequence[int]

    def padded(self, ids: Ids, fill: int) -> Ids:
        """Of ids (..., *space), just as much as the windows cover."""
        for axis in range(-len(self.kernel), 0):
            last = self.stride[axis] * (self.result[axis] - 1)
            extent = last + self.dilation[axis] * (self.kernel[axis] - 1) + 1
            places = np.arange(extent) - self.padding[axis]
            inside = (places >= 0) & (places < ids.shape[axis])
            taken = ids.take(places, axis, mode="clip")
            ids = np.where(inside.reshape(-1, *[1] * (-axis - 1)), taken, fill)
        return ids

    def read(self, ids: Ids, fill: int) -> Ids:
        """The entries of each window, as (..., taps, results)."""
        places = _column(self.stride)[..., None] * _grid(self.result)[:, None, :]
        places = places + (_column(self.dilation) * _grid(self.kernel))[:, :, None]
        return self.padded(ids, fill)[(..., *places)]


def per_axis(values: Sequence[int], axes: int) -> list[int]:
    """torch lets one number stand for all the axes."""
    return list(values) * axes if len(values) == 1 else list(values)


@rule("convolution")
def convolution(
    x: Values,
    weight: Values,
    bias: Values | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
    *,
    call: Call,
) -> Values:
    axes = x.ndim - 2
    settings = [per_axis(values, axes) for values in (stride, dilation, padding)]
    windows = Windows(weight.shape[2:], *settings, call.shape()[2:])  # type: ignore[call-arg]
    result = (_transposed if transposed else _correlate)(x, weight, windows, groups)
    return result if bias is None else result + bias.reshape(-1, *[1] * axes)


@rule("convolution_backward")
def convolution_backward(
    grad: Values,
    x: Values,
    weight: Values,
    bias_shape: list[int] | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
    wanted: list[bool],
) -> tuple[Values | None, Values | None, Values | None]:
    """The gradients of the input, the weight and the bias."""
    axes, kernel = x.ndim - 2, weight.shape[2:]
    stride, dilation, padding = (per_axis(values, axes) for values in (stride, dilation, padding))
    of_input = of_weight = None
    if wanted[0]:
        windows = Windows(kernel, stride, dilation, padding, x.shape[2:])
        of_input = (_correlate if transposed else _transposed)(grad, weight, windows, groups)
    if wanted[1]:
        read, made = (grad, x) if transposed else (x, grad)
        windows = Windows(kernel, stride, dilation, padding, made.shape[2:])
        taps = _window_matrix(read, windows, groups)
        of_weight = total(matmul(made.reshape(*taps.shape[:2], -1, taps.shape[-1]), taps.mT), 0)
    return of_input, of_weight, total(grad, [0, *range(2, grad.ndim)]) if wanted[2] else None


def _correlate(x: Values, weight: Values, windows: Windows, groups: int) -> Values:
    """x is (batch, channels, *space), and the weight (outputs, channels/groups, *kernel)."""
    batch, outputs = len(x.ids), len(weight.ids)
    matrices = weight.reshape(groups, outputs // groups, -1)
    positions = math.prod(windows.result)
    phases = _phases(windows.padded(x.ids, ZERO), windows.stride)
    places = np.ravel_multi_index(_grid(windows.result), phases.shape[-len(windows.result) :])
    span = int(np.max(places)) + 1
    is_wasteful = span + -span % x.graph.width > _MOST_WASTE * positions
    is_small = is_unrolled(batch * weight.ids.size * positions, weight.ids.size)
    if is_small or is_wasteful or x.is_constant:
        result = matmul(matrices, _window_matrix(x, windows, groups))
    else:
        stored = x.graph.copied(phases).reshape(batch * groups, -1, *phases.shape[2:])
        phase_and_shift = np.divmod(
            _column(windows.dilation) * _grid(windows.kernel), _column(windows.stride)
        )[::-1]
        taps = stored[0][(slice(None), *np.concatenate(phase_and_shift))].ravel()
        starts = stored.reshape(batch * groups, -1)[:, 0]
        left = np.tile(matrices.ids, (batch, 1, 1))
        rows = blocked.by_shifted_rows(x.graph, left, starts, taps - starts[0], span)
        result = x.like(rows[..., places])
    return result.reshape(batch, outputs, *windows.result)


def _transposed(x: Values, weight: Values, windows: Windows, groups: int) -> Values:
    """The adjoint of `_correlate`: spread x out by the stride, and use the mirrored kernel."""
    axes, kernel = x.ndim - 2, weight.shape[2:]
    space = [(size - 1) * step + 1 for size, step in zip(x.shape[2:], windows.stride, strict=True)]
    spread = np.full((*x.shape[:2], *space), ZERO)
    every_stride = [slice(None, None, step) for step in windows.stride]
    spread[(slice(None), slice(None), *every_stride)] = x.ids
    grouped = weight.ids.reshape(groups, -1, *weight.shape[1:]).swapaxes(1, 2)
    exchanged = grouped.reshape(-1, len(weight.ids) // groups, *kernel)
    mirrored = np.flip(exchanged, tuple(range(-axes, 0)))
    reach = np.multiply(windows.dilation, np.subtract(kernel, 1))
    padding = (reach - windows.padding).tolist()
    adjoint = Windows(kernel, [1] * axes, windows.dilation, padding, windows.result)
    return _correlate(x.like(spread), weight.like(mirrored), adjoint, groups)


def _window_matrix(x: Values, windows: Windows, groups: int) -> Values:
    """(batch, groups, channels of a group × taps, results)."""
    entries = windows.read(x.ids, ZERO)
    return x.like(entries.reshape(len(entries), groups, -1, entries.shape[-1]))


def _phases(padded: Ids, stride: Sequence[int]) -> Ids:
    """From (batch, channels, *space) to (batch, channels, *stride, *space/stride).

    Within one phase, the entries that a tap reads for neighbouring results are neighbours.
    """
    space = padded.shape[2:]
    whole = np.pad(
        padded, [(0, 0), (0, 0), *((0, -n % s) for n, s in zip(space, stride, strict=True))]
    )
    split = [size for n, s in zip(whole.shape[2:], stride, strict=True) for size in (n // s, s)]
    coarse, fine = range(2, 2 + len(split), 2), range(3, 2 + len(split), 2)
    return whole.reshape(*padded.shape[:2], *split).transpose(0, 1, *fine, *coarse)


def _grid(shape: Sequence[int]) -> Ids:
    """The coordinates of every point, as (axes, points)."""
    return np.indices(shape).reshape(len(shape), -1)


def _column(values: Sequence[int]) -> Ids:
    return np.array(values)[:, None]
