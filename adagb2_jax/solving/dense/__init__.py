"""The default search for few variables: a trust-region method that forms B as a matrix."""
