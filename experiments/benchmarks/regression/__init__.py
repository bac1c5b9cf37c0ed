"""Nonlinear regression, as published and in random units."""
