"""Cells whose capacity is known without the package. Noise is 1, and so is the usual power."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from reference import dagger, gaussian

FAINT = 0.02
"""Below this gain an exponential cone loses the rate's digits, and a quadrature takes its place."""
QUADRATURE_NODES = 5
QUADRATURE_REACH = 0.7
"""Up to this SNR the quadrature is within 1e-9 of the logarithm."""


def unitary(rng, size):
    return np.linalg.qr(gaussian(rng, size, size))[0]


def mode_rates(gains, powers):
    """``log1p(gains * powers)``, well scaled at any gain, and the rows that it needs."""
    if gains.max() >= FAINT:
        floors = 1 / np.maximum(gains, 1)
        return cp.log(floors + cp.multiply(gains * floors, powers)) - np.log(floors), []
    # log1p(x) = x − ∫ t x² / (1 + t x) dt over [0, 1], and each node of the integral is a second-order cone.
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
    loss, rows = 0, []
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        ratio, divisor = cp.Variable(len(gains)), 1 + cp.multiply(node * gains, powers)
        rows.append(cp.SOC(ratio + divisor, cp.vstack([2 * powers, ratio - divisor])))
        loss += weight * node * ratio
    return cp.multiply(gains, powers) - cp.multiply(gains**2, loss), rows


def water_fill(gains, weights, caps, power):
    """Each mode's power. Their sum is piecewise linear in the water level."""
    levels = np.sort(np.append(1 / gains, 1 / gains + np.minimum(caps, power)) / np.tile(weights, 2))
    spent = np.clip(np.outer(levels, weights) - 1 / gains, 0, np.minimum(caps, power))
    return np.array([np.interp(power, spent.sum(axis=1), mode) for mode in spent.T])


@dataclass
class Cell:
    """Channels ``(users, rx, tx)``, and what ``cm.SumPowerMAC`` may be told besides."""

    H: np.ndarray
    gains: np.ndarray
    weights: np.ndarray | None = None
    user_power: np.ndarray | None = None

    def is_exact_at(self, power):
        """Whether `conic_rate` can be trusted at this power."""
        return self.gains.max() >= FAINT or self.gains.max() * power <= QUADRATURE_REACH


class OrthogonalCell(Cell):
    """Users on orthogonal beams, who take the modes in turn. Any further user is too weak to be served."""

    @classmethod
    def draw(cls, rng, shape, snr, has_weights=False, has_caps=False):
        users, rx, tx = shape
        modes = min(tx, users * rx)
        gains = snr * 10 ** -np.append(0, rng.uniform(0, 1, modes - 1))
        beams = np.sqrt(gains)[:, None] * unitary(rng, tx)[:modes]
        H = np.zeros(shape, complex)
        for mode, beam in enumerate(beams):
            H[mode % users, mode // users] = beam
        for user in range(modes, users):
            # A contraction of the beams has a smaller marginal rate than the best of them, at any power.
            mixture = gaussian(rng, rx, modes)
            H[user] = rng.uniform(0.3, 0.99) * mixture / np.linalg.norm(mixture, 2) @ beams
        H = np.array([unitary(rng, rx) @ h for h in H])
        if not (has_weights or has_caps):
            return cls(H, gains)
        served = min(users, modes)
        weights = rng.uniform(0.3, 2, served) if has_weights else None
        caps = rng.uniform(1.1, 2, served) / served if has_caps else None
        return cls(H[:served], gains, weights, caps)

    @property
    def owners(self):
        return np.arange(len(self.gains)) % len(self.H)

    @property
    def mode_weights(self):
        return np.ones(len(self.gains)) if self.weights is None else self.weights[self.owners]

    def capacity(self, power):
        # A user at its cap water-fills the cap, which thus limits each of its modes.
        mode_caps = np.full(len(self.gains), np.inf)
        for user, cap in enumerate([] if self.user_power is None else self.user_power):
            own = self.owners == user
            mode_caps[own] = water_fill(self.gains[own], np.ones(own.sum()), np.inf, cap)
        return self.mode_weights @ np.log1p(self.gains * water_fill(self.gains, self.mode_weights, mode_caps, power))

    def conic_rate(self, power):
        powers = cp.Variable(len(self.gains))
        rates, rows = mode_rates(self.gains, powers)
        if self.user_power is not None:
            rows.append(np.eye(len(self.H))[self.owners].T @ powers <= self.user_power)
        return self.mode_weights @ rates, [*rows, powers >= 0, cp.sum(powers) <= power]


class RingCell(Cell):
    """Users at equal angles round a ring. Their beams overlap, and by symmetry all get the same power."""

    @classmethod
    def draw(cls, rng, shape, snr):
        users, rx, tx = shape
        modes = min(users, tx)
        gains = snr * 10 ** -np.append(0, rng.uniform(0, 1, modes - 1))
        phases = np.exp(2j * np.pi * np.outer(np.arange(users), np.arange(modes)) / users)
        beams = np.sqrt(gains) * phases @ unitary(rng, tx)[:modes]
        return cls(np.array([np.outer(unitary(rng, rx)[0], beam) for beam in beams]), gains)

    def capacity(self, power):
        return np.log1p(self.gains * power).sum()

    def conic_rate(self, power):
        rates, rows = mode_rates(self.gains, power * np.ones(len(self.gains)))
        return cp.sum(rates), rows


class RayleighCell(Cell):
    """No closed form: a whitened log_det in real numbers, which Clarabel solves well at a moderate SNR."""

    DECIBELS = (-5, 30)

    @classmethod
    def draw(cls, rng, shape, snr):
        H = gaussian(rng, *shape)
        return cls(H * np.sqrt(snr) / np.linalg.norm(H, 2, axis=(1, 2)).max(), np.array([snr]))

    def capacity(self, power):
        rate, rows = self.conic_rate(power)
        with warnings.catch_warnings(action="ignore"):
            return cp.Problem(cp.Maximize(rate), rows).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    def conic_rate(self, power):
        # The real embedding's structure need not be imposed: by concavity, some optimum has it.
        users, rx, tx = self.H.shape
        channels = [np.block([[h.real, -h.imag], [h.imag, h.real]]) for h in self.H]
        usual = np.eye(2 * tx) + sum(dagger(h) @ h for h in channels) / (users * rx)
        whitener = np.linalg.inv(np.linalg.cholesky(usual))
        Q = [cp.Variable((2 * rx, 2 * rx), PSD=True) for _ in channels]
        signals = [whitener @ h.T @ q @ h @ whitener.T for h, q in zip(channels, Q, strict=True)]
        rate = cp.log_det(whitener @ whitener.T + sum(signals)) + np.linalg.slogdet(usual)[1]
        return rate / 2, [sum(cp.trace(q) for q in Q) / 2 <= power]
