"""New data for a population, from a known truth."""
