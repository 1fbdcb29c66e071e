"""Projections."""


def project() -> None:
    """Project."""
