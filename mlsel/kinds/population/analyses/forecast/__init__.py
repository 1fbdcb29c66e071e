"""Futures of a population, from given rates or from a run."""
