"""`monte_carlo`: many seeds, the devices that they run on, and their checkpoint."""
