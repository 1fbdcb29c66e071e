"""Formulas on a table of observations: GLMs, and the user's own likelihood."""
