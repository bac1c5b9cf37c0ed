"""Whole optimization loops as compiled code."""
