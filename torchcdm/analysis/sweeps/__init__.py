"""Lyapunov spectra over a grid of parameters, with resumable output."""

from torchcdm.analysis.sweeps.driver import sweep

__all__ = ["sweep"]
