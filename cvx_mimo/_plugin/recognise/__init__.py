"""Reads a CVXPY model for what it means: its capacity terms, and how they meet the rest.

Nothing is matched by its spelling. Each expression is taken as an affine map, its coefficients are recovered from the
map's adjoint, and the result is checked at a random point. `Model` in model.py takes a model through these stages:

1. structure.py finds the log_dets, our own atoms and the covariance variables. It puts each constraint in a standard
   form (constraints.py), and the variables' entries in one vector (layout.py).
2. blocks.py finds each user's covariance, or *block*, from the constraints that hold it positive semidefinite.
3. log_dets.py recovers the channels and the noise from each log_det.
4. uplink.py, which runs stages 2 and 3, drops the constraints that every covariance meets.
5. groups.py gathers the log_dets that share users into one rate, with weights if they are nested.
6. budgets.py reads every other use of a covariance as a budget, a cap, or the power that a rate spends.
7. model.py makes each rate a `Term` (terms.py), which is a problem on arrays. What no term accounts for is the *rest*,
   which `embed` solves. Afterwards model.py writes the covariances and the duals back.

Stage 1 runs once for a problem, stages 2 to 4 again if they read a Parameter, and the others at every solve. All use
affine.py, which evaluates and differentiates an expression by the rules in adjoints.py, and tolerances.py.
"""
