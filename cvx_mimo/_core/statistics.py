"""Means over draws."""

import numpy as np
from scipy.special import stdtrit

from cvx_mimo._core.arrays import Array


def mean_and_margin(samples: Array) -> tuple[Array, Array]:
    """Over the first axis: the mean, and the half-width of Student's 95% interval for it; NaN for one sample."""
    count = len(samples)
    if count == 1:
        return samples[0], np.full(samples.shape[1:], np.nan)
    return samples.mean(axis=0), stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count)
