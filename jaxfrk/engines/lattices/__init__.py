"""The engine for a basis with random coefficients: one sparse or dense factorisation, by Woodbury's identity."""
