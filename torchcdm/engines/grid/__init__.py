"""Run an equation on a grid of times, as the map of one step on either of the engines."""

from torchcdm.engines.grid.delayed import DelayEngine
from torchcdm.engines.grid.engine import GridEngine
from torchcdm.engines.grid.noisy import NoisyEngine

GRID_ENGINES: dict[str, type[GridEngine]] = {"SDE": NoisyEngine, "delay equation": DelayEngine}

__all__ = ["GRID_ENGINES", "GridEngine", "NoisyEngine"]
