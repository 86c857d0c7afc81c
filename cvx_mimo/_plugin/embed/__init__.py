"""Solves a larger model: capacity terms, and a convex or mixed-integer *rest*.

restate.py makes each term's rate and power plain variables, and rest.py has CVXPY compile that model, once, to a cone
program (program.py, cones.py). rounds.py then repeats three steps:

1. master.py adds the terms' cuts, puts the program in the units that scaling.py has guessed, and hands it to a solver
   (solvers.py).
2. The terms are solved where the master has put them, which gives new cuts. subproblem.py says what a term must do,
   and capacities.py with cuts.py does it for rates that depend on one power. region.py does it for a rate for each
   user, and together.py joins them.
3. certificate.py tests the master's point and its duals. It sees neither the units nor the cuts, so a bad guess can
   cost rounds or a status, but cannot pass a wrong answer.

starts.py repeats them in other units if they prove nothing. integers.py runs those rounds for each assignment
of the integers that may be the best.
"""
