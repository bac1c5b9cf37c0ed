"""Checks and times the package on this machine's accelerator, with nothing but JAX and optax."""
