"""`monte_carlo` and `sweep`: many runs, their devices, their checkpoint and their statistics."""
