"""The torchdiffeq engine. It runs every field, method and device, and carries gradients."""

from torchcdm.engines.eager.engine import TorchdiffeqEngine, advance_by

__all__ = ["TorchdiffeqEngine", "advance_by"]
