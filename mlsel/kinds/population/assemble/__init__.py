"""A study becomes a model: its sources, its formulas, and the only list of its rates."""
