"""The default search for few variables, with B_k as a matrix."""
