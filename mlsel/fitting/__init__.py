"""The optimiser, its starts, convergence checks and covariances, for any likelihood."""
