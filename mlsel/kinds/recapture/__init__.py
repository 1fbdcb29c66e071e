"""Marked animals alone: live recaptures and dead recoveries, by maximum likelihood."""
