"""Membranes over obstacles, with and without a preconditioner."""
