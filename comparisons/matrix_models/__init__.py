"""Random models around covariance matrices, each written twice as in `larger_models`.

`capacity` has the families of invariance.py, and `sentences` those of grammar.py. Every inequality holds strictly at
the anchor, and every variable is bounded or charged for, so an optimum is attained unless a verdict is added.
"""
