"""Many runs on disk: one NumPy archive, which one run at a time replaces whole."""
