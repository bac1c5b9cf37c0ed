"""Arithmetic on pytrees. Nothing here knows of optimization."""
