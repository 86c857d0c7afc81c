"""CVXPY models under "cgp" against the hand-written ones under a conic solver. Writes docs/speed.md."""

from measure import duration, machine, publish, rounded, table, timed  # isort: skip

import warnings

import cvxpy as cp
import numpy as np
from reference import dagger, textbook

import cvx_mimo as cm

POWER, DRAWS = 10.0, 3
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, 30)


def cells_by_hand(cells, limits=None):
    rates, spent, cones = 0, [], []
    for H in cells:
        Q = [cp.Variable((len(h), len(h)), hermitian=True) for h in H]
        rates += cp.log_det(np.eye(H.shape[2]) + sum(dagger(h) @ q @ h for h, q in zip(H, Q, strict=True)))
        spent.append(sum(cp.real(cp.trace(q)) for q in Q))
        cones += [q >> 0 for q in Q]
    masked = [] if limits is None else [cp.hstack(spent) <= limits]
    return cp.Problem(cp.Maximize(rates), [sum(spent) <= POWER * len(cells), *masked, *cones])


def cells_by_atom(cells):
    p = cp.Variable(len(cells))
    return cp.Problem(cp.Maximize(cp.sum(cm.sum_capacity(cells, p))), [cp.sum(p) <= POWER * len(cells)])


def masks(tones):
    return POWER * np.linspace(0.3, 2, len(tones))


def masked_tones_by_atom(tones):
    prob = cells_by_atom(tones)
    return cp.Problem(prob.objective, [*prob.constraints, prob.variables()[0] <= masks(tones)])


def masked_tones_by_hand(tones):
    return cells_by_hand(tones, masks(tones))


def by_hand(H):
    return textbook(H, POWER)


def as_class(H):
    return cm.SumPowerMAC(H, POWER)


def weighted_by_hand(H):
    return textbook(H, POWER, WEIGHTS)


def weighted_class(H):
    return cm.SumPowerMAC(H, POWER, weights=WEIGHTS)


# name: the channels' shape, our models, the rival's model, its solver
CASES = {
    "100 users at 4×4": ((100, 4, 4), {"SumPowerMAC": as_class, "by hand": by_hand}, by_hand, "SCS"),
    "10 cells of 50 users at 2×4": (
        (10, 50, 2, 4), {"the atom": cells_by_atom, "by hand": cells_by_hand}, cells_by_hand, "SCS"
    ),
    "64 tones of 4 users at 2×4, under a mask": (
        (64, 4, 2, 4), {"the atom": masked_tones_by_atom}, masked_tones_by_hand, "CLARABEL"
    ),
    "30 weighted users at 2×4": (
        (30, 2, 4), {"SumPowerMAC": weighted_class, "by hand": weighted_by_hand}, weighted_by_hand, "CLARABEL"
    ),
}  # fmt: skip


def our_time(build, H, name, want):
    """The best of three fresh problems. Building is timed too, except for the model that the rival also solves."""
    times = []
    for _ in range(3):
        building, prob = timed(build, H)
        seconds, value = timed(prob.solve, method="cgp")
        assert prob.status == "optimal" and abs(value - want) <= 1e-3 * want
        times.append(seconds + building * (name != "by hand"))
    return min(times)


def many_cells(count):
    cells = cm.rayleigh(count * 4, 2, 4, rng=0).reshape(count, 4, 2, 4)
    want = cm.solve_tones(cells, POWER * count).value
    return f"{count:,} cells of 4 users at 2×4 take {duration(our_time(cells_by_atom, cells, 'the atom', want))}"


def main():
    warnings.simplefilter("ignore")  # CVXPY's advice to vectorise
    rows, rng = [], np.random.default_rng(0)
    for case, (shape, ours, theirs, solver) in CASES.items():
        draws = [cm.rayleigh(np.prod(shape[:-2]), *shape[-2:], rng=rng).reshape(shape) for _ in range(DRAWS)]
        slow, values = np.array([timed(theirs(H).solve, solver=solver) for H in draws]).T
        for name, build in ours.items():
            fast = np.array([our_time(build, H, name, value) for H, value in zip(draws, values, strict=True)])
            rival = f"{solver}, {duration(np.median(slow))}"
            rows.append([case, name, duration(np.median(fast)), rival, rounded(np.median(slow / fast))])
    growth = [
        (users, our_time(by_hand, H := cm.rayleigh(users, 4, 4, rng=0), "by hand", cm.solve(H, POWER).value))
        for users in (100, 1000, 2000)
    ]
    scaling = "By hand at 4×4, " + ", ".join(f"{users:,} users take {duration(seconds)}" for users, seconds in growth)
    scaling += ".\nWith the atom, " + " and ".join(many_cells(count) for count in (100, 1000))
    header = ["problem", "written as", "cgp", "by hand under", "times faster"]
    publish("speed.md", "models", f"{table(header, rows)}\n\n{scaling}.\n\n{machine()}")


if __name__ == "__main__":
    main()
