"""Rates to growth, elasticities, projections and spread. Arrays in, arrays out."""
