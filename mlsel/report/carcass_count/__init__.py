"""The report of a carcass-and-count study."""
