"""What is worked out from a fit: checks, changes, forecasts, simulations and the like."""
