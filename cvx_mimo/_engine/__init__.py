"""The tuned sum-rate solver, compiled by Numba. Read `loop.py` first; `run.py` is the way in."""
