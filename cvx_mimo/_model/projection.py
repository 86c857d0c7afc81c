"""The exact projection onto ``Q_k ⪰ 0, Σ tr Q_k ≤ power``, and onto each user's cap."""

import numpy as np

from cvx_mimo._inputs.numbers import Array, herm


def water_level(values: Array, budget: Array | float) -> Array:
    """The μ with ``Σ max(values − μ, 0) = budget`` along the last axis, by the search over pieces.

    With the values sorted downwards, piece I holds μ if ``(λ_1 + … + λ_I − budget) / I`` lies between
    λ_(I+1) and λ_I. These candidates rise up to that piece and fall after it, so μ is the largest.
    """
    ranked = -np.sort(-values, axis=-1)
    return ((ranked.cumsum(axis=-1) - np.asarray(budget)[..., None]) / np.arange(1, ranked.shape[-1] + 1)).max(axis=-1)


def lowered(values: Array, power: float, caps: Array | None = None) -> Array:
    """The projection of the eigenvalues `values`, ``(tones, users, rx)``."""
    if caps is not None:
        # User k is lowered by max(μ, μ_k), where μ_k alone would leave it its cap; μ is bisected.
        by_user = values.swapaxes(0, 1).reshape(len(caps), -1)
        own = np.maximum(water_level(by_user, np.minimum(caps, power)), 0)[:, None]
        low, high = 0.0, max(float(values.max()), 0.0)
        if np.maximum(values - own, 0).sum() <= power:
            high = 0.0
        while low < (middle := (low + high) / 2) < high:
            spent = np.maximum(values - np.maximum(own, middle), 0).sum()
            low, high = (middle, high) if spent > power else (low, middle)
        powers = np.maximum(values - np.maximum(own, high), 0)
        spent = powers.sum(axis=(0, 2))
        return powers * np.divide(caps, spent, out=np.ones_like(spent), where=spent > caps)[:, None]
    shift = max(float(values.max()) - power, 0.0)  # keeps the powers from cancelling when the values dwarf them
    values = values - shift
    powers = np.maximum(values - max(float(water_level(values.ravel(), power)), -shift), 0)
    return powers * (power / powers.sum()) if powers.sum() > power else powers


def compose(beams: Array, powers: Array) -> Array:
    """The matrices with these eigenvectors and eigenvalues."""
    Q = (beams * powers[..., None, :]) @ herm(beams)
    return (Q + herm(Q)) / 2


def project(X: Array, power: float, caps: Array | None = None) -> Array:
    """The feasible point nearest to X, ``(tones, users, rx, rx)``, in the Frobenius norm."""
    values, beams = np.linalg.eigh((X + herm(X)) / 2)
    return compose(beams, lowered(values, power, caps))
