"""Random models under linear limits, each judged from its own variables and duals. Writes docs/validation.md."""

from measure import duration, publish, table, timed  # isort: skip

import argparse
import warnings
from collections import Counter, defaultdict

import cvxpy as cp
import numpy as np
from reference import dagger, gaussian

import cvx_mimo  # noqa: F401

KINDS = ("one link", "an uplink", "tones", "scalar tones")
VERDICTS = ("certified", "by a sharper bound", "proven infeasible", "not certified", "false claim", "error")


class Limited:
    """Rows ``Σ tr(A Q) <= b`` or ``== b`` that hold at covariances drawn first, unless `is_infeasible`."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = KINDS[seed % len(KINDS)]
        tones = rng.integers(2, 7) if "tones" in self.kind else 1
        users = rng.integers(2, 5) if self.kind in ("an uplink", "tones") else 1
        side, tx = (1, 1) if self.kind == "scalar tones" else rng.integers(1, 9 if users == 1 else 4, 2)
        self.unit, snr = 10.0 ** rng.integers(-12, 13), 10 ** rng.uniform(-4, 5)
        self.H = gaussian(rng, tones, users, side, tx) * np.sqrt(snr / self.unit)
        self.H *= 10 ** rng.uniform(-1.5, 0, (tones, users, 1, 1))
        self.heights = rng.uniform(0.2, 1, (tones, users)) * (rng.random(users) < 0.3)
        self.heights[:, -1] = rng.uniform(0.5, 2, tones) if rng.random() < 0.5 else 1
        roots = gaussian(rng, tones, users, side, side)
        self.inside, self.rows = self.unit * roots @ dagger(roots) / (tones * users * side**2), []
        self._add_rows()

    def _add_rows(self):
        rng, shape = self.rng, self.inside.shape
        everywhere, has_floors = np.broadcast_to(np.eye(shape[-1]), shape), rng.random() < 0.6
        if rng.random() < 0.5:
            self._add(everywhere, has_floors and rng.random() < 0.3)
        else:
            for antenna in np.eye(shape[-1]):
                self._add(everywhere * antenna, has_floors and rng.random() < 0.2)
        self.most_power = sum(bound for _, bound, _ in self.rows)
        for _ in range(rng.integers(1, 5)):
            g = gaussian(rng, *shape[:-1], rng.integers(1, shape[-1] + 1))
            is_held = rng.random(shape[:2]) < (0 if self.kind == "scalar tones" else rng.choice([0.5, 1]))
            is_held.flat[rng.integers(is_held.size)] = True
            sign = rng.choice([1, -1]) if has_floors else 1
            scale = 10.0 ** rng.integers(-8, 9)
            self._add(sign * scale * is_held[..., None, None] * g @ dagger(g), has_floors and rng.random() < 0.2)
        self.is_infeasible = rng.random() < 0.1
        if self.is_infeasible:  # a floor that all the power on the best beam would miss
            A = self.rows[-1][0] @ self.rows[-1][0]
            self.rows.append(
                (-A, -(1 + 10 ** rng.uniform(-5, 0)) * self.most_power * np.linalg.eigvalsh(A).max(), False)
            )

    def _add(self, A, is_equality):
        value = np.vdot(A, self.inside).real
        self.rows.append(
            (A, value + (0 if is_equality else abs(value) * 10 ** self.rng.uniform(-3, -0.1)), is_equality)
        )

    def model(self):
        tones, users, side, tx = self.H.shape
        self.Q = np.empty((tones, users), object)
        rate, cones = 0, []
        for tone in range(tones):
            S = np.eye(tx)
            for user, h in enumerate(self.H[tone]):
                self.Q[tone, user] = Q = cp.Variable((side, side), hermitian=True)
                S, cones = S + dagger(h) @ Q @ h, [*cones, Q >> 0]
                if height := self.heights[tone, user]:
                    rate += height * (cp.log(cp.real(S[0, 0])) if self.kind == "scalar tones" else cp.log_det(S))
        limits = []
        for A, bound, is_equality in self.rows:
            used = sum(cp.real(cp.trace(A[place] @ Q)) for place, Q in np.ndenumerate(self.Q) if A[place].any())
            limits.append(used == bound if is_equality else used <= bound)
        return cp.Problem(cp.Maximize(rate), limits + cones)

    def rate_and_gradient(self, Q):
        powers, beams = np.linalg.eigh(Q)
        streams = np.sqrt(np.maximum(powers, 0))[..., None] * dagger(beams) @ self.H
        rate, G, tx = 0.0, np.zeros(Q.shape, complex), self.H.shape[-1]
        for (tone, user), height in np.ndenumerate(self.heights):
            heard = np.vstack([*streams[tone, : user + 1], np.zeros((tx, tx))])
            _, gains, axes = np.linalg.svd(heard, full_matrices=False)
            B = self.H[tone, : user + 1] @ (dagger(axes) / np.hypot(1, gains))
            rate += height * np.log1p(gains**2).sum()
            G[tone, : user + 1] += height * B @ dagger(B)
        return rate, G

    def interval(self, prob):
        """The rate at the variables, or NaN if they are infeasible; and a bound on the optimum.

        Duals whose merged matrix covers the gradient give that bound. Any shortfall is charged at full power.
        """
        Q = np.array([[variable.value for variable in tone] for tone in self.Q])
        rate, G = self.rate_and_gradient(Q)
        holds, gap, shortfall = np.linalg.eigvalsh(Q).min() >= -1e-12 * self.most_power, -np.vdot(G, Q).real, G
        for (A, bound, is_equality), constraint in zip(self.rows, prob.constraints, strict=False):
            price, excess = float(constraint.dual_value), np.vdot(A, Q).real - bound
            size = abs(bound) + np.abs(A).max() * self.most_power
            holds &= abs(excess) <= 1e-8 * size if is_equality else excess <= 1e-8 * size and price >= 0
            gap, shortfall = gap + price * bound, shortfall - price * A
        gap += self.most_power * max(np.linalg.eigvalsh(shortfall).max(), 0)
        return (rate, rate + gap) if holds else (np.nan, np.nan)

    def verdict(self, prob):
        if prob.status not in ("optimal", "infeasible"):
            return "not certified"
        if self.is_infeasible or prob.status == "infeasible":
            return "proven infeasible" if self.is_infeasible and prob.status == "infeasible" else "false claim"
        rate, bound = self.interval(prob)
        rounding = np.finfo(float).eps * self.heights.sum()  # of each log(1 + x), as CVXPY evaluates it
        if not abs(prob.value - rate) <= 1e-9 * rate + rounding:
            return "false claim"
        if bound <= rate * (1 + 1e-6):
            return "certified"
        # A tangent plane loses as much as its point is off. Any other point and duals give a true bound too.
        sharper = self.scalar_bound(prob)
        prob.solve(method="cgp", tol=1e-13)
        sharper = np.fmin(sharper, self.interval(prob)[1])
        return "by a sharper bound" if sharper <= rate * (1 + 1e-6) else "false claim"

    def scalar_bound(self, prob):
        """The Lagrangian at its own best point, which has a closed form only for scalars."""
        if self.kind != "scalar tones":
            return np.inf
        prices = [float(constraint.dual_value) for constraint in prob.constraints[: len(self.rows)]]
        costs = sum(price * A.real.ravel() for price, (A, _, _) in zip(prices, self.rows, strict=True))
        gains, heights = np.abs(self.H.ravel()) ** 2, self.heights.ravel()
        best = np.clip(heights / np.maximum(costs, 1e-200) - 1 / gains, 0, self.most_power)
        return heights @ np.log1p(gains * best) - costs @ best + np.dot(prices, [bound for _, bound, _ in self.rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, times = defaultdict(Counter), defaultdict(list)
    for seed in range(args.seed, args.seed + args.models):
        case = Limited(seed)
        prob = case.model()
        try:
            times[case.kind].append(timed(prob.solve, method="cgp")[0])
            verdict = case.verdict(prob)
        except (cp.error.SolverError, ArithmeticError, ValueError):
            verdict = "error"
        counts[case.kind][verdict] += 1
        if verdict not in VERDICTS[:3]:
            print(f"seed {seed}, {case.kind}: {verdict}", flush=True)
    rows = [
        [kind, *(f"{counts[kind][verdict]:,}" for verdict in VERDICTS), duration(np.median(times[kind]))]
        for kind in KINDS
    ]
    publish("validation.md", "linear-limits", table(["model", *VERDICTS, "median"], rows))


if __name__ == "__main__":
    main()
