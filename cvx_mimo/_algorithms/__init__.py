"""Algorithms in plain NumPy. Each is a generator of feasible points; `driver` scores and stops them."""
