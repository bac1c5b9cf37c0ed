"""From a user's call to a problem that a compiled loop takes, and one iteration of that loop."""
