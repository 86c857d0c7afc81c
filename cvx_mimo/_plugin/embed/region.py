"""The subproblem of one `RateRegion`.

Any prices w give the cut ``w · r ≤ g(w, P)``, where g is the best weighted rate; cuts.py bounds that at every power. A
visit solves max-min along the master's rates, whose prices give the cut that touches the region on that ray.

Under limits on the base station, any merge of them gives true cuts. The last visit's is cheap, and tight near it.
"""

import numpy as np

from cvx_mimo._conic.product import Sparse
from cvx_mimo._core.arrays import Array, squared
from cvx_mimo._core.certificate import certify, steepest_slopes
from cvx_mimo._core.corners import Corners
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.merge import Merge
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import Rate
from cvx_mimo._core.solutions import Settings, Sharing, Solution
from cvx_mimo._inputs.limits import INDEPENDENT, unreached
from cvx_mimo._inputs.problems import at_power
from cvx_mimo._plugin.embed.cuts import LADDER, NEAR_CEILING, SHORT_LADDER, Cuts, power_range
from cvx_mimo._plugin.embed.subproblem import Approximation, Visit
from cvx_mimo._plugin.formulation import typical_power
from cvx_mimo._solvers.router import solve_problem, solve_under
from cvx_mimo._solvers.sharing import fairest
from cvx_mimo._solvers.sharing.relaxation import Relaxed

SCHEDULE_TOL = 1e-6
SCHEDULE_TOL_FACTOR = 10  # a schedule's gap enters the answer once, and so may be wider than a cut's
COARSEST_TOL = 1e-5  # of a schedule, while the master is still far from the boundary
NEW_POWER = 1.5  # a power that has changed by this factor gets its own cuts for the single users and their sum
FAR_OFF = 0.1  # relatively, for a power
KINK = 1e2  # a relative curvature past this is an edge of the region, which only cuts can describe
BESIDE = 1e-5  # relatively: where other limits may make a kink in the power, a bound takes a second solve so far off
HULL_POINTS = 500  # the latest ones
THRESHOLD_STEPS = 8


class Region:
    """A `Subproblem` whose v is each user's rate, and then the power."""

    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        self._problem, self._settings = problem, settings._replace(max_iters=fairest.PROOF_ITERATIONS)
        self._users, self._clock = problem.H.shape[1], clock
        self._miss = 1.0  # by what share the last visit's rates were off the boundary
        self._most = problem.limits.most_power
        self._negligible, self._ceiling = power_range(problem.H.size, problem.channels.energy)
        self._solves: list[Solution] = []  # one for each cut
        self._best_since_visit: dict[tuple[bytes, float], Solution] = {}
        self._attained = [np.zeros(self._users + 1)]
        self._newest = 0  # the cut at the last visit
        self._power = self._base_power = min(typical_power(problem.channels) * len(problem.H), self._most)
        self._order: Array | None = None
        self._merge = None if problem.limits.linear is None else Merge.of_total(problem.limits.linear)
        self._boundary, self._curvature = np.zeros(self._users + 1), np.zeros((self._users + 1,) * 2)

        # At zero power the region is a simplex, whose face has these prices.
        gains = np.linalg.norm(problem.H, 2, axis=(2, 3)).max(axis=0) ** 2
        self._solves += self._solve([np.divide(1, gains, out=np.ones(self._users), where=gains > 0)], 0.0)
        alone = np.array([solution.value for solution in self._add_base_cuts()[: self._users]])
        self._guess = np.append(np.where(alone > 0, alone, 1) / np.sqrt(self._users), self._power or 1.0)

    def guess(self) -> Array:
        return self._guess

    def approximate(self, units: Array, unlimited: Array, duals: Array | None = None) -> Approximation:
        prices = np.array([solution.problem.weights for solution in self._solves])
        cuts = Cuts(*(row[:, 0] for row in _cuts_of(self._solves)))
        # Each cut has a tangent at the last power, and at its own if that is far off. The newest has a ladder of them.
        far_off = np.flatnonzero(np.abs(cuts.power - self._power) > FAR_OFF * self._power)
        rungs = np.minimum((LADDER if duals is None else SHORT_LADDER) * units[-1], self._most)
        which = np.concatenate([np.arange(len(prices)), far_off, np.full(len(rungs), self._newest)])
        powers = np.concatenate([np.full(len(prices), self._power), cuts.power[far_off], rungs])
        values, slopes = Cuts(*(row[which] for row in cuts)).at(powers)
        is_kept = ~prices[which][:, unlimited[:-1]].any(axis=1)
        A, b = np.column_stack([-prices[which], slopes])[is_kept], (values - slopes * powers)[is_kept]

        power = np.eye(self._users + 1)[-1]
        A, b = np.vstack([A, power]), np.append(b, 0)
        if not unlimited[-1]:
            A, b = np.vstack([A, -power]), np.append(b, min(self._most, self._ceiling))
        worth = 0.0 if duals is None else np.maximum(-duals[:-1], 0) @ self._boundary[:-1]
        return Approximation(Sparse(A), b, Sparse(worth * self._curvature))

    def hull(self, units: Array) -> Approximation:
        points = np.array(self._attained[-HULL_POINTS:]).T
        signs, count = np.append(-np.ones(self._users), 1), points.shape[1]
        # The mixture has at least the rates, for at most the power. The time that is left over stays idle.
        mixture = np.hstack([np.diag(signs), -signs[:, None] * points])
        shares = np.hstack([np.zeros((count + 1, len(signs))), np.vstack([np.eye(count), -np.ones(count)])])
        b = np.append(np.zeros(len(signs) + count), 1)
        return Approximation(Sparse(np.vstack([mixture, shares])), b, Sparse((len(signs),) * 2))

    def visit(self, v: Array, duals: Array | None = None) -> Visit:
        self._best_since_visit.clear()
        self._power = 0.0 if v[-1] < self._negligible else min(v[-1], self._ceiling, self._most)
        if not self._base_power / NEW_POWER <= self._power <= self._base_power * NEW_POWER:
            self._add_base_cuts()
        wanted = np.where(self._problem.useful, np.maximum(v[:-1], 0), 0)
        sharing, relaxed = self._along(wanted)
        self._boundary, self._curvature = np.append(sharing.rates, self._power), np.zeros_like(self._curvature)
        if relaxed is not None:
            self._merge = sharing.proof.merge
            counted = np.flatnonzero(np.append(wanted, 1))
            self._curvature[np.ix_(counted, counted)] = _without_kinks(relaxed.curvature(), self._boundary[counted])
            self._add_corners(sharing)
            self._newest = len(self._solves)
            levels = np.unique(sharing.prices[sharing.prices > 0])[1:]
            self._solves += self._solve([_with_thresholds(sharing), *(1.0 * (sharing.prices >= at) for at in levels)])
        if duals is not None and (duals[:-1] < 0).any():
            self._solves.append(self._best_at(duals, self._power))
            self._attained.append(np.append(_rates_of(self._solves[-1]), self._power))
        return Visit(self._boundary, self._power > NEAR_CEILING * self._ceiling, [sharing])

    def least_cost(self, duals: Array) -> tuple[float, Array]:
        here, price = self._best_at(duals, self._power), duals[-1]
        cost = self._cost_under([here], price)
        looseness = price * self._power - here.upper_bound - cost
        may_have_kinks = self._problem.caps is not None or self._merge is not None
        if may_have_kinks and looseness > self._settings.tol * here.upper_bound:
            beside = self._power * (1 - BESIDE if price > here.marginal else 1 + BESIDE)
            cost = self._cost_under([here, self._best_at(duals, beside)], price)
        return cost, np.full(len(duals), cost == -np.inf)

    @property
    def floor(self) -> Array:
        return np.zeros(self._users + 1)

    @property
    def open_ended(self) -> Array:
        return np.append(np.zeros(self._users, bool), self._most == np.inf)

    def freed_by(self, grown: Array) -> Array:
        return np.append(self._problem.useful & _is_unlimited(self._problem), True) & grown[-1]

    def write(self, answer: list[Sharing], duals: Array) -> list[Sharing]:
        proof = self._best_at(duals, answer[0].problem.power)
        # The visit aimed at a smaller gap than any schedule promises, and may have stalled just short of that.
        is_proven = answer[0].upper_bound <= answer[0].value * (1 + SCHEDULE_TOL)
        return [answer[0]._replace(proof=proof, status="optimal" if is_proven else answer[0].status)]

    def _along(self, rates: Array) -> tuple[Sharing, Relaxed | None]:
        """Max-min, only as accurately as the master's next step needs; but in full if that could decide the answer."""
        finest = SCHEDULE_TOL_FACTOR * self._settings.tol
        while True:
            tol = max(min(self._miss**2, COARSEST_TOL), finest)
            settings = self._clock.left_of(Settings(tol=tol))
            found = fairest.solve_with_relaxation(self._at(self._power), Mean(np.inf, rates), settings, self._order)
            self._order = found[0].orders[found[0].shares.argmax()]
            self._miss = min(abs(1 - found[0].value), 1)
            if tol == finest or self._miss > 10 * tol or found[0].status != "optimal":
                return found

    def _at(self, power: float, prices: Array | None = None) -> Problem:
        return at_power(self._problem._replace(weights=prices), power)

    def _solve(self, price_lists: list[Array], power: float | None = None) -> list[Solution]:
        problems = [self._at(self._power if power is None else power, prices) for prices in price_lists]
        return solve_under(self._merge, problems, self._settings)

    def _best_at(self, duals: Array, power: float) -> Solution:
        """A visit and its bounds ask for the same solve several times."""
        prices = np.maximum(-duals[:-1], 0)
        key = prices.tobytes(), power
        if key not in self._best_since_visit:
            self._best_since_visit[key] = _under_all_limits(self._at(power, prices), self._settings)
        return self._best_since_visit[key]

    def _cost_under(self, solves: list[Solution], price: float) -> float:
        """The least that the power's price, less the worth of the rates, can be under their cuts."""
        return -float(_cuts_of(solves).most_surplus(np.array([price]), np.zeros(1), np.array([self._most]))[0])

    def _add_corners(self, sharing: Sharing) -> None:
        if sharing.merge is None:
            corners = Corners.of(self._problem.H, sharing.Q)
            self._attained += [np.append(corners.at(order), self._power) for order in sharing.orders]
        else:  # the corners keep only the merged limit
            self._attained.append(np.append(sharing.rates, self._power))

    def _add_base_cuts(self) -> list[Solution]:
        self._base_power = self._power
        solves = self._solve([*np.eye(self._users), np.ones(self._users)])
        self._solves += solves
        self._newest = len(self._solves) - 1
        return solves


def _under_all_limits(problem: Problem, settings: Settings) -> Solution:
    """And not under the last merge of them."""
    if problem.limits.linear is None or (problem.power and problem.useful.any()):
        return solve_problem(problem, settings)
    # Nothing is earned, so no other limit binds, and this gives the true slope in the power.
    return solve_under(Merge.of_total(problem.limits.linear), [problem], settings)[0]


def _rates_of(solution: Solution) -> Array:
    if solution.sent is not None and solution.sent.rates is not None:
        return np.asarray(solution.sent.rates.sum(axis=0))
    return Corners.of(solution.problem.H, solution.Q).at(solution.problem.default_order)


def _is_unlimited(problem: Problem) -> Array | bool:
    """Whether only the power bounds each user's rate."""
    linear = problem.limits.linear
    if linear is None:
        return True if problem.caps is None else problem.caps == np.inf
    free = linear.basis @ unreached([linear.rows], linear.basis.shape[1])
    return squared(problem.H @ free).sum(axis=(0, 2, 3)) > INDEPENDENT**2 * squared(problem.H).sum(axis=(0, 2, 3))


def _cuts_of(solves: list[Solution]) -> Cuts:
    """A row for each solve, in one column."""
    streams = [each.problem.channels.most_weighted_streams(each.problem.weights) for each in solves]
    proofs = np.array([(each.problem.power, each.upper_bound, each.marginal) for each in solves])
    return Cuts.of(*np.column_stack([proofs, streams]).T[..., None])


def _without_kinks(curvature: Array, sizes: Array) -> Array:
    """Semidefinite, and no larger than `KINK` when each entry counts in its own size."""
    scale = np.outer(sizes, sizes)
    if not scale.all():
        return np.zeros_like(curvature)
    values, vectors = np.linalg.eigh(scale * (curvature + curvature.T) / 2)
    return np.asarray((vectors * values.clip(0, KINK)) @ vectors.T / scale)


def _with_thresholds(sharing: Sharing) -> Array:
    """The prices, with each idle user's raised to where it would get power. At zero, its rate would seem free."""
    problem, marginal = sharing.problem, sharing.proof.marginal
    if sharing.merge is not None:
        problem = sharing.merge.merged(problem)._replace(weights=sharing.prices)
        marginal = certify(problem, sharing.Q).marginal
    prices, idle = sharing.prices.copy(), np.flatnonzero(problem.useful & (sharing.prices == 0))
    if not len(idle) or not marginal:
        return prices

    def excess(logs: Array) -> Array:
        prices[idle] = np.exp(logs)
        slopes = steepest_slopes(Rate.at(problem.H, prices, sharing.Q).gradient[:, idle])
        return np.log(slopes / marginal)

    # The secant method in logarithms. A slope is convex in its price and zero at zero, so the steepness is at least 1.
    logs, steepness = np.full(len(idle), np.log(prices.max())), np.ones(len(idle))
    error = excess(logs)
    for _ in range(THRESHOLD_STEPS):
        if np.abs(error).max() < 1e-4:
            break
        step = -error / steepness
        logs, before, error = logs + step, error, excess(logs + step)
        steepness = np.maximum((error - before) / np.where(np.abs(step) > 1e-9, step, np.inf), 1)
    prices[idle] = np.exp(logs - np.maximum(error, 0))
    return prices
