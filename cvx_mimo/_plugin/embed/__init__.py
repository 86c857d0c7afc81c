"""Solves a model as a cone program, with the engine for any capacity terms inside it.

parts.py lists those terms. rest.py makes each one's rate and power plain columns, and compiles everything else.

A program with matrices and no terms goes straight to the interior-point method, whose iterates whole_program.py judges.
For any other, rounds.py repeats three steps:

1. master.py adds the terms' cuts, puts the program in its guessed units, and hands it to a solver (solvers.py).
2. The terms are solved where the master has put them, which gives new cuts. subproblem.py says what a term must do,
   and capacities.py with cuts.py does it for rates that depend on one power. region.py does it for a rate for each
   user, and together.py joins them.
3. certificate.py tests the master's point and its duals, and evidence.py keeps those that pass. Neither sees the cuts,
   and each row is held to its own terms. So a bad guess can cost rounds or a status, but gives no false one.

pace.py sets each master up from how the last one went. starts.py repeats the rounds in other units if they prove
nothing. integers.py does all that for each assignment of the integers that may be the best. solve.py writes the answer
back, and holds it to the user's own model.
"""
