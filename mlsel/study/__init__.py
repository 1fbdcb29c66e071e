"""A study file, or the same keys from Python, to a validated and frozen Study."""
