"""Priors on the basis coefficients."""
