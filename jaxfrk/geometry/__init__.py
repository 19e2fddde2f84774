"""Geometry on the host."""
