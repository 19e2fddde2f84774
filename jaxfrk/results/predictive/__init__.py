"""Predictive distributions: their forms, and the way to them from a fit and new rows."""
