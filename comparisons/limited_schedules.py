"""The campaign of schedules under limits on the base station, and of floors. Writes docs/validation.md."""

from measure import timed  # isort: skip

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from reference import dagger, gaussian, power_mean, rates_of_beams
from schedules import AIMS, ROUNDING, TIME_LIMIT, TOL, main, problem_of, worth

import cvx_mimo as cm

FLOORS = "a downlink with floors"


class Cell(NamedTuple):
    """Channels with tones; a total power or None; upper limits; and a weight for each user, which may be zero."""

    H: np.ndarray
    power: float | None
    limits: list
    weights: np.ndarray

    def with_total(self, power):
        return self.limits if power in (None, np.inf) else [(np.eye(self.H.shape[3]), power), *self.limits]


def awkward_limits(rng, tx, power):
    """Antennas, sites or neighbours, of a random spread. Some are zero. Also the total, if they need or get one."""
    kind, limits = rng.choice(["antennas", "sites", "neighbours", "sites and neighbours"]), []
    if kind != "neighbours":
        sites = np.arange(tx) if kind == "antennas" else rng.integers(0, rng.integers(1, tx + 1), tx)
        limits = [(np.diag(1.0 * (sites == site)), power * np.mean(sites == site)) for site in np.unique(sites)]
    if "neighbours" in kind:
        neighbours = [gaussian(rng, rng.integers(1, 3), tx) for _ in range(rng.integers(1, 4))]
        limits += [(dagger(g) @ g, power * 10 ** rng.uniform(-3, 0)) for g in neighbours]
    amounts = 10 ** rng.uniform(-rng.choice([0, 1, 3]), 0, len(limits)) * (
        rng.random(len(limits)) > rng.choice([0, 0, 0.2])
    )
    units = 10 ** rng.uniform(-6, 6, len(limits))
    limits = [(unit * A, unit * b * amount) for (A, b), amount, unit in zip(limits, amounts, units, strict=True)]
    return limits, power * 10 ** rng.uniform(-1, 0.3) if kind == "neighbours" or rng.random() < 0.3 else None


def allowed(limits, tx):
    """An orthonormal basis of what no limit of zero forbids."""
    nulls = [A / np.abs(A).max() for A, b in limits if b == 0]
    return scipy.linalg.null_space(sum(nulls), 1e-13) if nulls else np.eye(tx)


def cell_of(seed):
    _, H, power, _, weights, rng = problem_of(seed)
    limits, total = awkward_limits(rng, H.shape[3], power)
    reached = np.abs(H @ allowed(limits, H.shape[3])).max(axis=(0, 2, 3), initial=0)
    weights = weights * (reached > 1e-9 * np.abs(H).max(axis=(0, 2, 3)))
    return (Cell(H, total, limits, weights), rng) if weights.any() else cell_of([seed, 2])


def awkward_floors(rng, cell):
    """Some covariance within the limits passes them all, narrowly or by far."""
    tx, floors = cell.H.shape[3], []
    basis = allowed(cell.limits, tx)
    beams = basis @ gaussian(rng, basis.shape[1], rng.integers(1, tx + 1))
    sent = beams @ dagger(beams)
    sent /= max(np.vdot(A, sent).real / b for A, b in cell.with_total(cell.power) if b)
    for _ in range(rng.integers(1, 5)):
        g = [gaussian(rng, rng.integers(1, 3), tx), dagger(beams[:, :1]), cell.H[0, 0]][rng.integers(3)]
        reached = np.vdot(dagger(g) @ g, sent).real
        is_heard = reached > 1e-9 * np.linalg.norm(g) ** 2 * np.trace(sent).real
        floors.append((dagger(g) @ g, is_heard * reached * rng.choice([0.999, 0.9, 0.5, 0.01])))
    return floors


def attained(link, cell, limits, floors=()):
    """The rates of its precoders. Raises if they break a limit."""
    sent = link.covariances.sum(axis=(0, 1)) + (link.probe if floors else 0)
    assert not floors or np.linalg.eigvalsh(link.probe)[0] >= -1e-12 * np.trace(sent).real, "a negative probe"
    for sign, pairs in ((1, limits), (-1, floors)):
        for A, b in pairs:
            rounding = 1e-14 * np.trace(A).real * np.trace(sent).real
            assert sign * (np.vdot(A, sent).real - b) <= ROUNDING * b + rounding, "a limit is broken"
    return sum(rates_of_beams(H, W, link.order) for H, W in zip(cell.H, link.precoders, strict=True))


def most(cell, limits, limit_prices, weights):
    """No design within the limits has a larger weighted sum. A floor is a limit with a negative price."""
    basis = allowed(
        [pair for pair, price in zip(limits, limit_prices, strict=True) if price == np.inf], cell.H.shape[3]
    )
    priced = [(price, A, b) for price, (A, b) in zip(limit_prices, limits, strict=True) if b]
    # Any prices give a true bound. These are raised a little, since the best ones may leave a direction free.
    spare = ROUNDING * sum(price * b for price, _, b in priced) / len(priced)
    priced = [(price + (price >= 0) * spare / b, A, b) for price, A, b in priced]
    merged = dagger(basis) @ sum(price * A for price, A, _ in priced) @ basis
    scales = merged.diagonal().real ** -0.5
    levels, axes = np.linalg.eigh(scales[:, None] * merged * scales)
    assert levels[0] > 0, "the prices leave a direction free"
    H = cell.H @ basis @ (scales[:, None] * axes / np.sqrt(levels))
    return worth(weights, H, sum(price * b for price, _, b in priced), None)


def slots(schedule, cell):
    limits = cell.with_total(schedule.power)
    rates = schedule.shares @ [attained(link, cell, limits) for link in schedule.downlink()]
    assert schedule.shares.min() > 0 and abs(schedule.shares.sum() - 1) < 1e-12
    assert np.allclose(schedule.rates, rates, rtol=100 * ROUNDING, atol=0), "other rates"
    return rates


def check_fair(schedule, cell, alpha):
    counts = cell.weights > 0
    weights, prices = cell.weights[counts], schedule.prices[counts]
    value = power_mean(slots(schedule, cell)[counts], alpha, weights)
    assert abs(value - schedule.value) <= 100 * ROUNDING * value and schedule.upper_bound >= value * (
        1 - 100 * ROUNDING
    )
    if schedule.status == "optimal":
        logs = np.log(weights) if alpha == np.inf else np.log(weights / prices) / alpha
        best = np.exp(logs - logs.max())
        ceiling = most(cell, cell.with_total(cell.power), schedule.limit_prices, schedule.prices)
        bound = power_mean(best * ceiling / (prices @ best), alpha, weights)
        assert bound <= value * (1 + 1.1 * TOL), f"the prices prove only {bound / value - 1:.1e}"


def check_least(schedule, cell, targets, enough_power):
    rates = slots(schedule, cell)
    assert schedule.lower_bound <= enough_power * (1 + ROUNDING), "a false lower bound"
    if schedule.status == "optimal":
        assert np.all(rates >= targets * (1 - 100 * ROUNDING)), "a target is missed"
        less = cell.with_total(schedule.power * (1 - 2 * TOL))
        assert most(cell, less, schedule.limit_prices, schedule.prices) <= schedule.prices @ targets, "no proof"


def check_floors(link, cell, floors):
    limits = cell.with_total(cell.power)
    value = cell.weights @ attained(link, cell, limits, floors)
    assert abs(value - link.value) <= 100 * ROUNDING * value and np.all(link.prices[len(limits) :] <= 0)
    if link.status == "optimal":
        binding = [(pair, price) for pair, price in zip(floors, link.prices[len(limits) :], strict=True) if price]
        prices = [*link.prices[: len(limits)], *(price for _, price in binding)]
        bound = most(cell, limits + [pair for pair, _ in binding], prices, cell.weights)
        assert bound <= value * (1 + 1.1 * TOL), f"the prices prove only {bound / value - 1:.1e}"


def solved(aim, cell, rng):
    """The seconds, the answer, and its check."""
    shared = {"limits": cell.limits, "tones": True, "time_limit": TIME_LIMIT}
    if aim == FLOORS:
        floors = awkward_floors(rng, cell)
        seconds, link = timed(cm.solve_downlink, cell.H, cell.power, floors=floors, weights=cell.weights, **shared)
        return seconds, link, lambda: check_floors(link, cell, floors)
    alpha = {"proportional": 1, "other alphas": 10 ** rng.uniform(-1, 1.3)}.get(aim, np.inf)
    seconds, fair = timed(cm.fair_rates, cell.H, cell.power, alpha=alpha, weights=cell.weights, **shared)
    if aim != "least power":
        return seconds, fair, lambda: check_fair(fair, cell, alpha)
    targets = fair.rates * rng.uniform(0.3, 1, len(fair.rates))
    seconds, least = timed(cm.min_power, cell.H, rates=targets, **shared)
    return seconds, least, lambda: check_least(least, cell, targets, fair.sent.sum())


def attempt(seed):
    """The aim, how the solve ended, and its seconds."""
    cell, rng = cell_of(seed)
    aim, seconds = [*AIMS, FLOORS][rng.integers(5)], 0.0
    try:
        with warnings.catch_warnings(action="ignore", category=cm.UncertifiedWarning):
            seconds, answer, check = solved(aim, cell, rng)
            outcome, fault = "certified" if answer.status == "optimal" else "not certified", repr(answer)
            check()
    except Exception as error:
        outcome, fault = "false claim" if isinstance(error, AssertionError) else "error", repr(error)
    if outcome != "certified":
        print(f"seed {seed}, {aim}, {cell.H.shape}: {outcome} in {seconds:.1f} s, {fault}", flush=True)
    return aim, outcome, seconds


if __name__ == "__main__":
    main(__doc__, "limited-schedules", [*AIMS, FLOORS], 310_000, {attempt: 1})
