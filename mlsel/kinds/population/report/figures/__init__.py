"""The figures of a population's report."""
