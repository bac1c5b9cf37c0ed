"""Ordinary training problems, written with no care for the optimizer."""
