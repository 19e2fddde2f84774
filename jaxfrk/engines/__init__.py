"""The ways to condition a model on data: with neighbours, with a basis on lattices, or with a Kalman filter."""
