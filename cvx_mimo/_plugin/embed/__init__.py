"""Solves a larger model through a small master problem, whose cuts come from the engine."""
