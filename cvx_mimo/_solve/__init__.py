"""Picks the algorithm for a problem and runs it."""
