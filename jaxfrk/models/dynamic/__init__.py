"""The dynamic model, which a Kalman filter runs."""
