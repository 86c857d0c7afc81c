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


def link_under_limits(H, floor=True):
    """The last row of H is a beam that must get three times its even share."""
    h, beam, Q = H[0, :-1], H[0, -1], cp.Variable((H.shape[2],) * 2, hermitian=True)
    floors = [cp.real(beam @ Q @ beam.conj()) >= 3 * np.vdot(beam, beam).real] if floor else []
    rate = cp.log_det(np.eye(len(h)) + h @ Q @ dagger(h))
    return cp.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.diag(Q)) <= 1, *floors])


def link_under_antenna_limits(H):
    return link_under_limits(H, floor=False)


def water_filling(H):
    p = cp.Variable(len(H), nonneg=True)
    rate = cp.sum(cp.log1p(cp.multiply(np.abs(H.ravel()) ** 2, p)))
    return cp.Problem(cp.Maximize(rate), [cp.sum(p) <= POWER * len(H), p <= masks(H)])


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
    "64 tones of 4 users at 2×4": ((64, 4, 2, 4), {"by hand": cells_by_hand}, cells_by_hand, "CLARABEL"),
    "the same under a mask": (
        (64, 4, 2, 4), {"the atom": masked_tones_by_atom, "by hand": masked_tones_by_hand}, masked_tones_by_hand,
        "CLARABEL",
    ),
    "water-filling over 4,096 masked tones": ((4096, 1, 1), {"by hand": water_filling}, water_filling, "SCS"),
    "a 4×16 link with a limit on each antenna": (
        (1, 5, 16), {"by hand": link_under_antenna_limits}, link_under_antenna_limits, "CLARABEL"
    ),
    "the same with a floor": ((1, 5, 16), {"by hand": link_under_limits}, link_under_limits, "CLARABEL"),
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
        rivals = [theirs(H) for H in draws]
        slow, values = np.array([timed(rival.solve, solver=solver) for rival in rivals]).T
        mark = "" if all(rival.status == "optimal" for rival in rivals) else "> "
        for name, build in ours.items():
            fast = np.array([our_time(build, H, name, value) for H, value in zip(draws, values, strict=True)])
            rival = f"{solver}, {duration(np.median(slow))}"
            rows.append([case, name, duration(np.median(fast)), rival, mark + rounded(np.median(slow / fast))])
    growth = [
        (users, our_time(by_hand, H := cm.rayleigh(users, 4, 4, rng=0), "by hand", cm.solve(H, POWER).value))
        for users in (1000, 2000)
    ]
    scaling = "By hand at 4×4, " + ", ".join(f"{users:,} users take {duration(seconds)}" for users, seconds in growth)
    scaling += ".\nWith the atom, " + " and ".join(many_cells(count) for count in (100, 1000))
    header = ["problem", "written as", "cgp", "by hand under", "times faster"]
    publish("speed.md", "models", f"{table(header, rows)}\n\n{scaling}.\n\n{machine()}")


if __name__ == "__main__":
    main()
