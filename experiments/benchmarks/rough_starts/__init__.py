"""Curves that are fitted with no bounds, from a rough guess, to data that may end early."""
