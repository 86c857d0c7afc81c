"""``"nested-sets"``: the rates with the largest mean, and a schedule that attains them."""

from collections.abc import Generator, Iterator

import numpy as np

from cvx_mimo._core.arrays import Array, squared
from cvx_mimo._core.certificate import FINEST_TOL
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.merge import Merge
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Sharing, Solution, Status
from cvx_mimo._solvers.interior_point import part
from cvx_mimo._solvers.router import solve_under
from cvx_mimo._solvers.sharing.attempts import Attempt, Scheduler, better
from cvx_mimo._solvers.sharing.relaxation import Relaxed, nested_sets, relaxations

NAME = "nested-sets"
MAX_STEPS = 3000  # Newton steps in all; 30 to 300 are usual
MAX_CHAINS = 4  # of sets that are kept while the bound does not fall

COARSEST_LOOK = 1e-5  # the largest error at which a relaxation's prices show the ties
FEW_USERS = 5  # past these, that error shrinks with the square of their number
IDLE_ROUNDS, IDLE_FALL = 3, 1e-5  # after so many rounds in which the bound falls by less, old sets are kept
FAINT = 0.01  # nats a tone, for all users together
SORTING_ERROR = 3e-2  # at which the beams are good enough to guess the order from
SORTING_RATE = 0.1  # under it, strong users earn for weak ones in a relaxation, and those have no real beams
# A new order starts from an earlier point, whose error is at least these. They were tuned by trial.
WARM_ERROR, AFTER_SORTING, FOR_VIOLATION, FURTHEST_BACK = 1e-3, 0.1, 0.05, 0.5
CLEARLY = 5.0  # a violation of this many times the error, and this share of the shortfall, is the order's fault
PROOF_ITERATIONS = 200


def solve(problem: Problem, mean: Mean, settings: Settings, order: Array | None = None) -> Sharing:
    """The `mean` may have weights of zero. `order` is a guess at the encoding order."""
    return solve_with_relaxation(problem, mean, settings, order)[0]


def solve_with_relaxation(
    problem: Problem, mean: Mean, settings: Settings, order: Array | None
) -> tuple[Sharing, Relaxed | None]:
    """Also the last relaxation, which has only the users that count."""
    counted = np.flatnonzero(mean.weights)
    if not len(counted):
        return idle(problem), None
    own, own_mean = problem.among(counted), mean._replace(weights=mean.weights[counted])
    require_room(own)
    own_order = None if order is None else counted.searchsorted(order[np.isin(order, counted)])
    search = _Search(own, own_mean, settings, own_order)
    status = search.run()

    (own_Q, mixture, value, *_, merge), (upper_bound, own_proof) = search.best, search.bound
    Q, proof_Q = np.zeros((2, *problem.zeros().shape), own_Q.dtype)
    rates, prices = np.zeros((2, len(mean.weights)))
    Q[:, counted], rates[counted] = own_Q, mixture.rates
    proof_Q[:, counted], prices[counted] = own_proof.Q, own_proof.problem.weights
    proof = own_proof._replace(problem=problem._replace(weights=prices), Q=proof_Q)
    left_out = np.tile(np.flatnonzero(mean.weights == 0), (len(mixture.shares), 1))
    orders = np.hstack([counted[mixture.orders], left_out])
    found = Sharing(problem, Q, orders, mixture.shares, rates, value, upper_bound, proof, status, search.steps, NAME)
    return found._replace(merge=merge), search.best.relaxed


def idle(problem: Problem) -> Sharing:
    """The schedule for when nobody wants anything."""
    nothing, order = np.zeros(problem.H.shape[1]), np.arange(problem.H.shape[1])
    merge = None if problem.limits.linear is None else Merge.of_total(problem.limits.linear)
    (proof,) = solve_under(merge, [problem._replace(weights=nothing).with_power(0.0)], Settings())
    found = Sharing(problem, proof.Q, order[None], np.ones(1), nothing, np.inf, np.inf, proof, "optimal", 0, NAME)
    return found._replace(merge=merge, proof=proof._replace(problem=problem._replace(weights=nothing)))


def require_room(problem: Problem) -> None:
    sets = (MAX_CHAINS + 1) * problem.H.shape[-3]
    part.require_room(problem.H.shape[-4:], sets, problem.limits.linear, "rates for each user")


class _Search:
    """One solve in which every user counts.

    Attributes:
        best: The attempt with the largest mean.
        bound: The least upper bound on the mean, and the weighted solve behind it.
    """

    best: Attempt
    bound: tuple[float, Solution]

    def __init__(self, problem: Problem, mean: Mean, settings: Settings, order: Array | None) -> None:
        self._problem, self._mean, self._settings = problem, mean, settings
        self._scheduler, self._needs_sorting = Scheduler(problem, mean, settings.tol), True
        self._order = np.argsort(squared(problem.H).sum(axis=(0, 2, 3)), kind="stable") if order is None else order
        self._monitor = Monitor(settings, f"{NAME}, nats", MAX_STEPS, columns=("value", "relaxation"))
        self._path: list[Relaxed] = []  # its errors fall, and the next relaxation starts from its end
        self._was_warm, self.steps = False, 0

    def run(self) -> Status:
        tol, best, bound, unproven = self._settings.tol, None, None, None
        for attempt, may_be_optimal in self._attempts():
            if not may_be_optimal:
                unproven = better(unproven, attempt)
                continue
            best, proven = better(best, self._scheduler.within_limits(attempt)), self._proven_by(attempt)
            bound = proven if bound is None or proven[0] < bound[0] else bound
            if bound[0] <= best.value * (1 + tol):
                break
        else:
            last = unproven or best or self._scheduler.at_equal_powers(self._order)
            best = better(best, self._scheduler.within_limits(last))
        self.best = best
        self.bound = bound or self._proven_by(self.best)
        is_proven = self.bound[0] <= self.best.value * (1 + tol)
        status = "optimal" if is_proven else self._monitor.limit_reached(self.steps) or "stalled"
        self._monitor.show_end(status, self.steps)
        return status

    def _attempts(self) -> Iterator[tuple[Attempt, bool]]:
        """Each with whether it is worth a proof. They end at a limit, or when no order is left to try."""
        order, ceiling, idle_rounds = self._order, np.inf, 0
        sets = nested_sets(order)
        while self._problem.spendable and not self._monitor.limit_reached(self.steps):
            last = yield from self._follow(sets, order, self._first_look(idle_rounds))
            if last is None or last.relaxed is None:
                if not self._was_warm:
                    return
                self._path.clear()  # that may have been the trouble
                continue
            relaxed_value, chain = self._mean.of(last.relaxed.rates), nested_sets(last.order)
            idle_rounds += relaxed_value > ceiling * (1 - IDLE_FALL)
            keeps_sets = idle_rounds >= IDLE_ROUNDS or last.relaxed.rate_on_a_tone < FAINT
            sets = np.vstack([chain, _kept_sets(last.relaxed.sets, chain)]) if keeps_sets else chain
            self._back_up(min(FOR_VIOLATION * last.violation, FURTHEST_BACK))
            order, ceiling = last.order, min(ceiling, relaxed_value)

    def _first_look(self, idle_rounds: int) -> float:
        """The error at which a relaxation is first tried.

        More users have smaller steps between their prices, and ties must stand out from those. After a round that
        gained nothing, the fault may have been the error's and not the order's.
        """
        crowding = max(len(self._order) / FEW_USERS, 1) ** 2
        return max(min(self._settings.tol, COARSEST_LOOK) / 2 / crowding * 0.1**idle_rounds, FINEST_TOL)

    def _follow(self, sets: Array, order: Array, look: float) -> Generator[tuple[Attempt, bool], None, Attempt | None]:
        """Solves one relaxation. Returns the attempt that shows its order to be wrong, if there is one."""
        tol, near = self._settings.tol, self._path[-1] if self._path else None
        self._was_warm = near is not None
        for relaxed in relaxations(self._problem, self._mean, sets, order, near):
            self.steps += 1
            must_stop = self._monitor.limit_reached(self.steps)
            if relaxed.error > WARM_ERROR:
                self._back_up(relaxed.error)
                self._path.append(relaxed)
            can_sort = relaxed.error < SORTING_ERROR and relaxed.rate_on_a_tone > SORTING_RATE
            if self._needs_sorting and can_sort and not must_stop:
                self._needs_sorting, improved = False, self._scheduler.improved_order(relaxed)
                if not np.array_equal(improved, order):
                    self._back_up(AFTER_SORTING)
                    return (yield from self._follow(nested_sets(improved), improved, look))
            if relaxed.error > look and not must_stop:
                continue
            attempt, relaxed_value = self._scheduler.at(relaxed), self._mean.of(relaxed.rates)
            self._monitor.show(self.steps, attempt.value, relaxed_value)
            shortfall = 1 - attempt.value / relaxed_value
            yield attempt, shortfall + relaxed.error < 2 * tol

            is_last = must_stop or relaxed.error < FINEST_TOL
            is_clear = is_last or attempt.violation > max(shortfall / CLEARLY, CLEARLY * relaxed.error)
            if is_clear and attempt.violation > tol / 4 and not _are_among(nested_sets(attempt.order), sets).all():
                return attempt
            if is_last:
                break
            look = relaxed.error / 10
        return None

    def _back_up(self, error: float) -> None:
        """The more a new order changes, the further inside its start must be."""
        self._path = [relaxed for relaxed in self._path if relaxed.error > error]

    def _proven_by(self, attempt: Attempt) -> tuple[float, Solution]:
        """Nothing of the search enters the bound but its prices, and any prices give a true one."""
        tol = max(self._settings.tol / 100, FINEST_TOL)
        settings = self._monitor.left_of(Settings(tol=tol, max_iters=PROOF_ITERATIONS, start=attempt.Q))
        (proof,) = solve_under(attempt.merge, [self._problem._replace(weights=attempt.prices)], settings)
        return self._mean.most_for(attempt.prices, proof.upper_bound), proof


def _kept_sets(sets: Array, chain: Array) -> Array:
    """Sets that are dropped while the bound does not fall could come back for ever.

    That happens most where users hardly hear each other, and there each one's own limit is nearly all that matters.
    """
    known = np.vstack([np.eye(len(chain), dtype=bool), sets[sets.sum(axis=1) > 1]])
    return np.asarray(known[~_are_among(known, chain)][: MAX_CHAINS * len(chain)])


def _are_among(sets: Array, others: Array) -> Array:
    known = {each.tobytes() for each in others}
    return np.array([each.tobytes() in known for each in sets])
