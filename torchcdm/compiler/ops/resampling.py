"""Pooling and upsampling."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcdm.compiler.ops.convolution import Windows, per_axis
from torchcdm.compiler.ops.indexing import scatter_add
from torchcdm.compiler.ops.reduction import first_place_of, fold, sum_by_place
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.primitives.elementwise import MAXIMUM
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.values import Values

# Each of these is linear in its first argument, and treats every channel alike.
_FORWARD = [
    *("avg_pool2d", "avg_pool3d", "_adaptive_avg_pool2d", "_adaptive_avg_pool3d"),
    *("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d", "upsample_bicubic2d"),
    *("_upsample_bilinear2d_aa", "_upsample_bicubic2d_aa"),
    *(f"upsample_nearest{axes}d" for axes in (1, 2, 3)),
    *(f"_upsample_nearest_exact{axes}d" for axes in (1, 2, 3)),
]
_PADS = [f"{kind}_pad{axes}d" for kind in ("reflection", "replication") for axes in (1, 2, 3)]
_LINEAR = [*_FORWARD, *(f"{name}_backward" for name in [*_FORWARD, *_PADS])]

_MOST_PROBED_POINTS = 2**14  # Finding the weights takes time as the square of the points.


@rule(*_LINEAR)
def resample(x: Values, *settings: object, call: Call, **options: object) -> Values:
    """Its weights are read off torch's own kernel, so that every option keeps its exact meaning."""
    axes = _spatial_axes(call)
    points, results = math.prod(x.shape[-axes:]), math.prod(call.shape()[-axes:])
    if points > _MOST_PROBED_POINTS:
        raise Unfusable(f"on more than {_MOST_PROBED_POINTS} points")
    read, made, weights = _weights_of(call, points, results)
    channels = x.reshape(-1, points)
    places = made + results * np.arange(len(channels.ids))[:, None]
    return sum_by_place(channels[:, read] * weights, places, len(channels.ids) * results)


@rule("max_pool2d_with_indices", "max_pool3d_with_indices")
def max_pool(
    x: Values,
    kernel: list[int],
    stride: list[int] | None = None,
    padding: list[int] | None = None,
    dilation: list[int] | None = None,
    ceil_mode: bool = False,
    *,
    call: Call,
) -> tuple[Values, Values]:
    axes = _spatial_axes(call)
    settings = (kernel, stride or kernel, dilation or [1], padding or [0])
    windows = Windows(*(per_axis(values, axes) for values in settings), call.shape()[-axes:])  # type: ignore[call-arg]
    space = x.shape[-axes:]
    places = windows.read(np.arange(math.prod(space)).reshape(space), -1).T
    inside = np.where(places < 0, places.max(1, keepdims=True), places)  # A repeat does no harm.
    return _largest(x.reshape(-1, math.prod(space)), inside)


@rule("adaptive_max_pool2d", "adaptive_max_pool3d")
def adaptive_max_pool(x: Values, result: list[int]) -> tuple[Values, Values]:
    space = x.shape[-len(result) :]
    along_each = [_adaptive_windows(size, count) for size, count in zip(space, result, strict=True)]
    windows = [
        np.ravel_multi_index(np.ix_(*window), space).ravel()
        for window in itertools.product(*along_each)
    ]
    return _largest(x.reshape(-1, math.prod(space)), np.array(windows))


@rule(
    *("max_pool2d_with_indices_backward", "max_pool3d_with_indices_backward"),
    *("adaptive_max_pool2d_backward", "adaptive_max_pool3d_backward"),
)
def max_pool_backward(grad: Values, x: Values, *settings: object, call: Call) -> Values:
    places = settings[-1]
    assert isinstance(places, Values)
    channels = math.prod(x.shape[: -_spatial_axes(call)])
    nothing = x.like(np.zeros_like(x.ids)).reshape(channels, -1)
    return scatter_add(nothing, 1, places.reshape(channels, -1), grad.reshape(channels, -1))


def _spatial_axes(call: Call) -> int:
    return next(axes for axes in (1, 2, 3) if f"{axes}d" in call.name)


def _weights_of(call: Call, points: int, results: int) -> tuple[Ids, Ids, np.ndarray]:
    """For each weight that is not zero: the point that it reads, its result, and its value."""
    x, *settings = tree_map_only(Tensor, lambda t: t.to("cpu", torch.float64), call.args)
    channels = x.numel() // points
    found = []
    for first in range(0, points, channels):  # Each channel tries another point.
        tried = torch.arange(first, first + channels, device="cpu")[:, None]
        impulses = (tried == torch.arange(points, device="cpu")).to(x.dtype).view(x.shape)
        responses = call.function(impulses, *settings, **call.kwargs).reshape(channels, results)
        channel, made = responses.numpy().nonzero()
        found.append((first + channel, made, responses.numpy()[channel, made]))
    read, made, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(made, kind="stable")
    return read[order], made[order], weights[order]


def _adaptive_windows(size: int, count: int) -> list[Ids]:
    """The places of each window along one axis. Short ones repeat their last."""
    bounds = [(i * size // count, math.ceil((i + 1) * size / count)) for i in range(count)]
    longest = max(end - start for start, end in bounds)
    return [np.minimum(start + np.arange(longest), end - 1) for start, end in bounds]


def _largest(channels: Values, windows: Ids) -> tuple[Values, Values]:
    """The largest entry of each window (results, taps), and its place."""
    candidates = channels[:, windows]
    best = fold(MAXIMUM, candidates)
    return best, first_place_of(best, candidates, windows)
