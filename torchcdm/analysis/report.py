"""Forwards `Report` until the command line imports it from `diagnosis`."""

from torchcdm.analysis.diagnosis import Report

__all__ = ["Report"]
