"""What XLA's real GPU and TPU compilers make of each entry point, with no device at hand."""
