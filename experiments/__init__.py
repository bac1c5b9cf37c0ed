"""Runnable experiments. Start each from the repository root with `python -m`."""
