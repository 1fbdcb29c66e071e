"""The population, stated once in NumPy: its classes, rates and processes, and one projection.

Animals have the shape (..., areas, 2, A): any sets of parameters, then areas, sexes and ages.
"""
