"""Rates for each user, which one Q attains by sharing time between encoding orders.

Q attains r exactly if ``r(A) ≤ log det S_A`` for every set A of users. The limits that bind at an optimum are nested,
so fairest.py repeats two steps:

1. relaxation.py solves the problem under only the nested sets of one order.
2. attempts.py mixes orders to attain those rates, by mixture.py. If it cannot, the shortfalls give a better order.

powers.py guesses the first order, and mends what a mixture still lacks.
A weighted solve at the relaxation's prices is the proof. targets.py finds the least power by a few such solves.
"""
