"""Checks what callers pass, once, and turns it into the one form that every solver reads."""
