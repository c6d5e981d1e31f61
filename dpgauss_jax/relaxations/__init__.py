"""For studying the paper's sum-of-squares relaxations. No estimator uses them, and none is private.

`moments` builds a relaxation, and `conic` solves it.
"""
