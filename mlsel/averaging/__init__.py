"""Criteria, weights, the delta method and intervals, for any likelihood."""
