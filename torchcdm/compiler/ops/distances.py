"""Distances between all pairs of points, as in radial bases and systems of particles."""

from torchcdm.compiler.ops.logic import sign
from torchcdm.compiler.ops.reduction import total
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import rule
from torchcdm.compiler.values import Values


@rule("_cdist_forward")
def distances(x: Values, y: Values, p: float, compute_mode: int | None) -> Values:
    gaps = _gaps(x, y, p)
    return total(abs(gaps), -1) if p == 1 else total(gaps * gaps, -1).sqrt()


@rule("_cdist_backward")
def pulled_back(cotangent: Values, x: Values, y: Values, p: float, lengths: Values) -> Values:
    """The cotangent of x. As in torch, two points that coincide add nothing to it."""
    gaps, lengths = _gaps(x, y, p), lengths[..., None]
    directions = sign(gaps) if p == 1 else lengths.where(gaps / lengths, 0)
    return total(cotangent[..., None] * directions, -2)


def _gaps(x: Values, y: Values, p: float) -> Values:
    if p not in (1, 2):
        raise Unfusable(f"with p={p:g}")
    return x[..., :, None, :] - y[..., None, :, :]
