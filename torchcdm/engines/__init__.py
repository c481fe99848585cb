"""Advance a batch of states, each with an orthonormal frame, and account for the frame's growth."""

from torchcdm.engines.selection import select_engine
from torchcdm.engines.tangent import Engine, Growth, Tangent, Task

__all__ = ["Engine", "Growth", "Tangent", "Task", "select_engine"]
