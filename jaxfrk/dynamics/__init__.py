"""Propagators: the matrices M that carry the coefficients from one period to the next."""
