"""Speed and solving power, beside peers."""
