"""Carcass ages and counts, through a two-sex projection (Tinker et al. 2006)."""
