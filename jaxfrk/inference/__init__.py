"""Estimation of parameters."""
