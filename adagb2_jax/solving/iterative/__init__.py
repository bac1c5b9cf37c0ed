"""The search that steps an optax optimizer: the user's, or Newton-CG for many variables."""
