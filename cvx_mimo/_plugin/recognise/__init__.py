"""Reads a CVXPY model for what it means: its capacity terms, and how they meet the rest."""
