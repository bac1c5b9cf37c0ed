"""Checks the point where a search would stop. None of this is in the paper.

The quadratic model tells how long a step remains, and whether the loss curves down or lies flat in
some feasible direction. The loss itself is then probed along those directions.
"""
