"""The torchdiffeq engine. It runs every field, method and device, and carries gradients."""

from torchcdm.engines.eager.engine import TorchdiffeqEngine

__all__ = ["TorchdiffeqEngine"]
