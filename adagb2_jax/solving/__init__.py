"""`minimize`: choosing a search, running it, verifying its end, and differentiating it."""
