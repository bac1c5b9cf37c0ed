"""Every call of a peer, so that all benchmarks run it in the same way.

A peer runs as it comes, and in any better setting that its documentation recommends. It gets the
same units, derivatives, memory and compiler options as we do, and returns its own count of the work
done, which each benchmark prints beside the time. A count far from ours is the first sign of an
unfair call.
"""
