"""The summary of a fit, and the figures that it reads off the fitted covariance."""
