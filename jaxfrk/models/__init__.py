"""The random-effects model, its likelihood, its posterior and prediction."""
