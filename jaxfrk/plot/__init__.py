"""Figures. Each function returns a matplotlib `Figure`, and opens no window."""

from jaxfrk.plot.nonstationary import partition, surfaces, warp

__all__ = ["partition", "surfaces", "warp"]
