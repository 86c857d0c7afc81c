"""The exact projection onto ``Q_k ⪰ 0, Σ tr Q_k ≤ power``, and onto each user's cap."""

import numpy as np
from scipy.optimize import brentq

from cvx_mimo._core.arrays import Array, herm, hermitian_part
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import traces


def water_level(values: Array, budget: Array | float, widths: Array | None = None) -> Array:
    """The μ with ``Σ width · max(value − μ, 0) = budget`` along the last axis, by the search over pieces.

    With the values sorted downwards, piece I holds μ if ``(λ_1 + … + λ_I − budget) / I`` lies between
    λ_(I+1) and λ_I. These candidates rise up to that piece and fall after it, so μ is the largest.
    """
    if widths is None:
        volumes, counts = -np.sort(-values, axis=-1), np.arange(1, values.shape[-1] + 1)
    else:
        order = np.argsort(-values, axis=-1)
        volumes = np.take_along_axis(widths * values, order, -1)
        counts = np.take_along_axis(widths, order, -1).cumsum(axis=-1)
    return ((volumes.cumsum(axis=-1) - np.asarray(budget)[..., None]) / counts).max(axis=-1)


def poured(floors: Array, widths: Array, power: Array | float) -> Array:
    """The powers ``width · max(level − floor, 0)`` that add up to `power` along the last axis."""
    # From the lowest floor, so that low SNRs do not cancel. The level cannot rise by more than that one's own share.
    lowest = floors.argmin(axis=-1, keepdims=True)
    heights = floors - np.take_along_axis(floors, lowest, -1)
    highest = 2 * np.asarray(power)[..., None] / np.take_along_axis(widths, lowest, -1)
    level = -water_level(-np.minimum(heights, highest), power, widths)
    return widths * np.maximum(level[..., None] - heights, 0)


def water_fill(gains: Array, power: Array | float, weights: Array | float = 1.0) -> Array:
    """The powers ``max(weight · μ − 1/gain, 0)`` that add up to `power` along the last axis, if any gain counts."""
    counts = gains * weights > 0
    return poured(1 / np.maximum(gains * weights, 1e-300), np.where(counts, weights, 1.0), power) * counts


def capped_powers(
    values: Array,
    power: float,
    caps: Array,
    strides: Array | float = 1.0,
    premiums: Array | float = 0.0,
    least: float = 0.0,
) -> tuple[Array, Array, bool]:
    """Lowers user k's `values` by ``stride_k · (μ − premium_k)``, or further if that would leave it over its cap.

    μ ≥ `least` spends at most `power`. Returns the lowered values, negative ones too; who is at a cap; and whether
    the budget binds.
    """
    tight = caps < power
    own = np.full(len(caps), -np.inf)
    own[tight] = water_level(values.swapaxes(0, 1).reshape(len(caps), -1)[tight], caps[tight])

    def levels(mu: float) -> Array:
        return np.maximum(own, strides * (mu - premiums))[:, None]

    def excess(mu: float) -> float:
        return float(np.maximum(values - levels(mu), 0).sum() - power)

    mu = least
    if binds := excess(least) > 1e-14 * power:
        highest = ((values.max(axis=(0, 2)) + power) / strides + premiums).max()
        mu = brentq(excess, least, highest, xtol=1e-16 * power / np.max(strides), rtol=1e-15, maxiter=500, disp=False)
    return values - levels(mu), own > strides * (mu - premiums), binds


def lowered(values: Array, power: float, caps: Array | None = None) -> Array:
    """The projection of the eigenvalues `values`, ``(tones, users, rx)``."""
    if caps is not None:
        powers = np.maximum(capped_powers(values, power, caps)[0], 0)
        spent = powers.sum(axis=(0, 2))
        powers *= np.divide(caps, spent, out=np.ones_like(spent), where=spent > caps)[:, None]
    else:
        shift = max(float(values.max()) - power, 0.0)  # keeps the powers from cancelling when the values dwarf them
        values = values - shift
        powers = np.maximum(values - max(float(water_level(values.ravel(), power)), -shift), 0)
    return powers * (power / powers.sum()) if powers.sum() > power else powers


def compose(beams: Array, powers: Array) -> Array:
    """The matrices with these eigenvectors and eigenvalues."""
    Q = (beams * powers[..., None, :]) @ herm(beams)
    return hermitian_part(Q)


def project(X: Array, power: float, caps: Array | None = None) -> Array:
    """The feasible point nearest to X, ``(tones, users, rx, rx)``, in the Frobenius norm."""
    values, beams = np.linalg.eigh(hermitian_part(X))
    return compose(beams, lowered(values, power, caps))


def scaled_into_limits(Q: Array, power: float, caps: Array | None) -> Array:
    """Scales each user down to its cap, and then all down to the budget."""
    spent = traces(Q)
    scales = (
        np.ones_like(spent) if caps is None else np.divide(caps, spent, out=np.ones_like(spent), where=spent > caps)
    )
    return Q * (scales * power / max(float(scales @ spent), power))[:, None, None]


def equal_powers(problem: Problem) -> Array:
    """The same power on every antenna."""
    antennas = problem.channels.has_antenna
    share = problem.power / (antennas.sum() * len(problem.H))
    return problem.zeros() + share * antennas[..., None] * np.eye(problem.H.shape[2])


def starting_point(problem: Problem, start: Array | None) -> Array:
    return equal_powers(problem) if start is None else project(start, problem.power, problem.caps)
