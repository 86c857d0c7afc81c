"""Turns any model that follows the DCP rules into a cone program, with its Hermitian cones and log_dets whole.

compiler.py walks the expressions. Each becomes a `LinearMap` of the program's columns (linear_map.py), by the rules for
variables (variables.py), for affine atoms (affine_atoms.py) and for all others (atoms.py). constraints.py states each
constraint and reads its dual, and rows.py collects the cones. An atom without a rule of ours goes through CVXPY's own.
"""
