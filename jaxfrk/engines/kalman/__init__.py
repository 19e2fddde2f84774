"""The engine for a basis whose coefficients move from period to period: a Kalman filter."""
