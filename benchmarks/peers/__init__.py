"""The same fits in TMB and in JAX."""
