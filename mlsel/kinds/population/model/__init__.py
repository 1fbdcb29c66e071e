"""The state-space model: its parameters, its yearly step and its joint log density."""
