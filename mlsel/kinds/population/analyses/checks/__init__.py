"""Checks of a fitted population against its data, and of the assumptions behind it."""
