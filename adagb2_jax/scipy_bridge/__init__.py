"""`minimize` as a method of `scipy.optimize.minimize`, for functions written in NumPy."""
