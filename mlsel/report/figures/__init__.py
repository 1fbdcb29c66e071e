"""Figures. Each takes plain tables, and returns a matplotlib Figure."""
