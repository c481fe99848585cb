"""What `jacobian` compares the field with: another field, or a matrix for each state."""

from typing import TypeAlias

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike
from torchcdm.fields.markers import require_callable
from torchcdm.fields.pointwise import Sample
from torchcdm.regularizer.per_state import fits, read_real

ReferenceLike: TypeAlias = FieldLike | ArrayLike
Reference: TypeAlias = FieldLike | Tensor


def read_reference(reference: ReferenceLike, transient: float) -> Reference:
    if callable(reference):
        require_callable("reference", reference)
        return reference
    matrices = read_real("reference", reference, torch.device("cpu"))
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            "reference must be a field, or Jacobians of shape (B, n, n), but has shape "
            f"{tuple(matrices.shape)}."
        )
    if transient and matrices.shape[:-2].numel() > 1:
        raise ValueError(
            "the reference holds a Jacobian for each state, but the transient moves the states "
            "elsewhere. Drop it, or pass a field as the reference."
        )
    return matrices


def matrices_for_each(matrices: Tensor, points: Sample) -> Tensor:
    """Flat over the states, (N, n, n), with their graph."""
    n, states = points.system.n, points.shape
    leading = tuple(matrices.shape[:-2])
    if matrices.shape[-1] != n or not fits(leading, states):
        raise ValueError(
            f"reference must have shape {(*states, n, n)} for these states, or {(n, n)} for all, "
            f"but has {tuple(matrices.shape)}."
        )
    matrices = matrices.to(points.batches[0][1])
    shared = matrices.reshape(n, n) if matrices.numel() == n * n else matrices
    return shared.expand(*states, n, n).reshape(-1, n, n)


def require_same_kind(points: Sample, reference: Sample) -> None:
    """The Jacobian of a velocity and that of a step are different things."""
    own, other = points.system.problem, reference.system.problem
    if own != other:
        raise ValueError(
            f"the field is a {own.noun}, but the reference is a {other.noun}, so their Jacobians "
            "cannot be compared. Wrap both in Map if both give the next state."
        )
    if points.shape != reference.shape:
        raise ValueError(
            f"the inputs make states of shape {points.shape} for the field, but {reference.shape} "
            "for the reference. Give both the same inputs."
        )
