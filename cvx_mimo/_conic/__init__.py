"""Cone programs, and a primal-dual interior-point method for them. Nothing here knows of CVXPY or of channels.

program.py states a problem over a product (product.py) of the cones in cones/. units.py guesses the size of each
column, and method.py solves the program in those units. At each step its cones scale Newton's system, which newton.py
factors. A cone that holds a variable whole is eliminated from that system; owners.py finds those.
"""
