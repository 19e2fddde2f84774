"""Predictive distributions: their forms, and how each kind of model gets them."""
