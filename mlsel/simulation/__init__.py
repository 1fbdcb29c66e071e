"""New data from a known truth, and the power of a study to find it, for any kind."""
