"""The distributions of measurements that are not Gaussian."""
