"""Formulas: their factors, their effects and their design matrices."""
