"""Layers in elementary operations, for those whose fused kernels cannot be differentiated at will.

torch's own switches for these kernels act on all threads. The recurrent layers and attention here
do the same aten operations as torch does with those switches off. Keep them so: a sweep's folder
knows its field by these operations.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

Hidden = tuple[Tensor, ...]
Linear = Callable[[Tensor], Tensor]
Cell = Callable[[Tensor, Linear, Hidden], Hidden]
"""From the weighted input, the recurrent weights and the state, to the next state."""


def _normalise(x: Tensor, axes: int, eps: float) -> Tensor:
    dims = tuple(range(-axes, 0))
    centred = x - x.mean(dims, keepdim=True)
    return centred * ((centred * centred).mean(dims, keepdim=True) + eps).rsqrt()


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, trailing: int = 0) -> Tensor:
    index = (..., *[None] * trailing)
    x = x if weight is None else x * weight[index]
    return x if bias is None else x + bias[index]


def _layer_norm(
    input: Tensor, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    return _affine(_normalise(input, len(shape), eps), weight, bias)


def _group_norm(
    input: Tensor, groups: int, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    grouped = _normalise(input.reshape(len(input), groups, -1), 1, eps)
    return _affine(grouped.reshape(input.shape), weight, bias, input.ndim - 2)


def _instance_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    use_input_stats: bool,
    momentum: float,
    eps: float,
) -> Tensor:
    if use_input_stats:
        return _group_norm(input, input.shape[1], weight, bias, eps)
    mean, variance = _as_they_are(running_mean, running_var)
    return functional.instance_norm(input, mean, variance, weight, bias, False, momentum, eps)


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Tensor:
    mean, variance = running_mean, running_var
    if not training:
        mean, variance = _as_they_are(mean, variance)
    return functional.batch_norm(input, mean, variance, weight, bias, training, momentum, eps)


def _as_they_are(*statistics: Tensor | None) -> list[Tensor | None]:
    """Copies, since autograd does not notice when training updates these before a backward pass."""
    return [None if tensor is None else tensor.clone() for tensor in statistics]


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    if not query.dtype == key.dtype == value.dtype:
        raise RuntimeError("Expected query, key, and value to have the same dtype.")
    if attn_mask is not None and attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, query.new_zeros(()), query.new_full((), -math.inf))
    output, _ = torch._scaled_dot_product_attention_math(
        query, key, value, attn_mask, dropout_p, is_causal, scale=scale, enable_gqa=enable_gqa
    )
    return output


def _lstm_cell(drive: Tensor, recur: Linear, hidden: Hidden) -> Hidden:
    admit, forget, candidate, emit = recur(hidden[0]).add_(drive).unsafe_chunk(4, 1)
    admit, forget = admit.sigmoid_(), forget.sigmoid_()
    candidate, emit = candidate.tanh_(), emit.sigmoid_()
    memory = (forget * hidden[1]).add_(admit * candidate)
    return emit * memory.tanh(), memory


def _gru_cell(drive: Tensor, recur: Linear, hidden: Hidden) -> Hidden:
    drives, feedbacks = drive.unsafe_chunk(3, 1), recur(hidden[0]).unsafe_chunk(3, 1)
    reset = feedbacks[0].add_(drives[0]).sigmoid_()
    update = feedbacks[1].add_(drives[1]).sigmoid_()
    candidate = drives[2].add(feedbacks[2].mul_(reset)).tanh_()
    return ((hidden[0] - candidate).mul_(update).add_(candidate),)


def _tanh_cell(drive: Tensor, recur: Linear, hidden: Hidden) -> Hidden:
    return (recur(hidden[0]).add_(drive).tanh(),)


def _relu_cell(drive: Tensor, recur: Linear, hidden: Hidden) -> Hidden:
    return (recur(hidden[0]).add_(drive).relu(),)


def _one_step(
    cell: Cell,
    input: Tensor,
    state: Tensor | Sequence[Tensor],
    input_weight: Tensor,
    hidden_weight: Tensor,
    input_bias: Tensor | None = None,
    hidden_bias: Tensor | None = None,
) -> Tensor | Hidden:
    """What `torch.gru_cell` and `torch.lstm_cell` give."""
    recur = partial(functional.linear, weight=hidden_weight, bias=hidden_bias)
    drive = functional.linear(input, input_weight, input_bias)
    if isinstance(state, Tensor):
        return cell(drive, recur, (state,))[0]
    return cell(drive, recur, tuple(state))


def _one_direction(
    cell: Cell, sequence: Tensor, hidden: Hidden, weights: Sequence[Tensor], backwards: bool
) -> tuple[Tensor, Hidden]:
    """The outputs and the last state. `weights` are two matrices, any biases, any projection."""
    input_weight, hidden_weight, *rest = weights
    projection = rest.pop() if len(rest) % 2 else None
    input_bias, hidden_bias = rest or (None, None)
    order = slice(None, None, -1 if backwards else 1)
    recur = partial(functional.linear, weight=hidden_weight, bias=hidden_bias)
    outputs = []
    for drive in functional.linear(sequence, input_weight, input_bias).unbind()[order]:
        hidden = cell(drive, recur, hidden)
        if projection is not None:
            hidden = hidden[0] @ projection.t(), hidden[1]
        outputs.append(hidden[0])
    return torch.stack(outputs[order]), hidden


def _recurrent_layers(
    cell: Cell,
    sequence: Tensor,
    start: Tensor | Sequence[Tensor],
    weights: Sequence[Tensor],
    has_biases: bool,
    layers: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, ...]:
    """What `torch.lstm` and its kin give: the outputs, then each part of the last state."""
    sequence = sequence.transpose(0, 1) if batch_first else sequence
    parts = [start] if isinstance(start, Tensor) else start
    starts = list(zip(*(part.unbind() for part in parts), strict=True))
    each = len(weights) // len(starts)
    ends: list[Hidden] = []
    for layer in range(layers):
        if layer and training and dropout:
            sequence = torch.dropout(sequence, dropout, True)
        outputs = []
        for backwards in (False, True) if bidirectional else (False,):
            index = len(ends)
            own = weights[index * each : (index + 1) * each]
            output, end = _one_direction(cell, sequence, starts[index], own, backwards)
            outputs.append(output)
            ends.append(end)
        sequence = torch.cat(outputs, 2) if bidirectional else outputs[0]
    # torch stacks an LSTM's memory before its output.
    last = [torch.stack(part) for part in reversed([*zip(*ends, strict=True)])]
    if batch_first:
        sequence = sequence.transpose_(0, 1) if len(parts) == 1 else sequence.transpose(0, 1)
    return sequence, *reversed(last)


# The fused kernels of these layers have wrong derivatives beyond the second, or read
# running statistics in the backward pass.
NORMALISATIONS: dict[object, Callable[..., Tensor]] = {
    functional.layer_norm: _layer_norm,
    functional.batch_norm: _batch_norm,
    functional.group_norm: _group_norm,
    functional.instance_norm: _instance_norm,
}

# Those of oneDNN and cuDNN lack a forward mode or a second derivative.
RECURRENT_LAYERS: dict[object, Cell] = {
    torch.lstm: _lstm_cell,
    torch.gru: _gru_cell,
    torch.rnn_tanh: _tanh_cell,
    torch.rnn_relu: _relu_cell,
}

# On a GPU each of these is one fused operation, which cannot be batched or compiled.
_FUSED_CELLS: dict[object, Cell] = {torch.lstm_cell: _lstm_cell, torch.gru_cell: _gru_cell}


def spelled_out(function: Callable[..., object], args: Sequence[object]) -> Callable[..., object]:
    """The elementary form of a torch function for these arguments, or else the function itself."""
    if function in RECURRENT_LAYERS:
        is_packed = len(args) < 4 or not isinstance(args[3], bool)
        return function if is_packed else partial(_recurrent_layers, RECURRENT_LAYERS[function])
    if function in _FUSED_CELLS and args and isinstance(args[0], Tensor) and not args[0].is_cpu:
        return partial(_one_step, _FUSED_CELLS[function])
    if function is functional.scaled_dot_product_attention:
        return _attention
    return NORMALISATIONS.get(function, function)
