"""Normalisation by stored statistics. The other kinds are spelled out before they are traced."""

from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import rule
from torchcdm.compiler.values import Values


@rule("native_batch_norm")
def batch_norm(
    x: Values,
    weight: Values | None,
    bias: Values | None,
    mean: Values | None,
    variance: Values | None,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Values, None, None]:
    if training or mean is None or variance is None:
        raise Unfusable("with the statistics of the batch")
    by_channel = (-1, *[1] * (x.ndim - 2))
    scale = (1 if weight is None else weight) / (variance + eps).sqrt()
    y = (x - mean.reshape(*by_channel)) * scale.reshape(*by_channel)
    return y if bias is None else y + bias.reshape(*by_channel), None, None
