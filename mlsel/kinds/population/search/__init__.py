"""The likelihood as a quadratic, and the scores of formulas on it."""
