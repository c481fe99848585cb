"""Stability as a term of a training loss."""

from torchcdm.regularizer.module import StabilityRegularizer

__all__ = ["StabilityRegularizer"]
