"""Finds the capacity problems in a model, for which the engine or a closed form is much the fastest way.

It answers yes or no. A no costs only speed, since the general method takes any model. A wrong yes costs no more, since
proof.py tests the answer on the user's own expressions. Nothing is matched by its spelling: each expression is taken as
an affine map, and its coefficients are recovered from the map's adjoint.

1. inventory.py lists the logarithms, our own atoms and the constraints, each in a standard form.
2. uplink.py lays the entries of the covariance variables out in one vector (layout.py), and finds each user's
   covariance, or *block*, from the constraints that hold it positive semidefinite (blocks.py).
3. rows.py reads every other use of the covariances as a *row* ``Σ price · tr Q``.
4. log_dets.py and logs.py recover the channels and the noise from each logarithm.
5. groups.py gathers the logarithms that share users into one tone, with weights if they are nested.
6. assembly.py joins the tones that share rows. budgets.py sorts their rows into the total power and caps, and draft.py
   makes of them a `Term` (terms.py), which is a problem on arrays.
7. shortcut.py holds the terms, and writes their values and duals back. What they do not account for is the *rest*.

All stages use affine.py, which evaluates and differentiates an expression by the rules in adjoints.py.
"""
