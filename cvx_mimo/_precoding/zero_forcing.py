"""Zero forcing by block diagonalisation (Spencer, Swindlehurst and Haardt)."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, is_nonzero, squared
from cvx_mimo._core.projection import water_fill
from cvx_mimo._core.rate import stacked
from cvx_mimo._precoding.small import MODE_TOL, product, row_spaces

SEPARABLE = 1e-10
"""Less than this share of a user's channel outside the span of the others' is rounding error."""

WELL_APART = 1e-5  # the least singular value at which one pseudo-inverse serves all users
WORKING_COPIES = 8  # of the channels, that an SVD of them and the products around it hold


class Nulling(NamedTuple):
    """Precoders, and whether each draw has any mode that only one user hears."""

    W: Array
    is_separable: Array
    is_proven: bool = True
    """Whether no other such precoders are better."""


def water_filled(gains: Array, axes: Array, power: Array, weights: Array, rx: int) -> Array:
    """The precoders that share the power among the `private_modes` of all tones."""
    draws, tones, users, modes, tx = axes.shape
    powers = fill_modes(gains.reshape(draws, -1, modes), power, np.tile(weights, tones)).reshape(gains.shape)
    W = np.zeros((draws, tones, users, tx, rx), axes.dtype)
    W[..., :modes] = herm(axes) * np.sqrt(powers)[..., None, :]
    return W


def private_modes(H: Array) -> tuple[Array, Array]:
    """The gains ``(draws, users, modes)`` and the rows of the modes that only one user hears."""
    singular, axes = row_spaces(_private_parts(H))
    return np.where(singular > SEPARABLE * np.linalg.norm(H, axis=(2, 3))[..., None], singular**2, 0), axes


def weighted_rate(gains: Array, power: Array, weights: Array) -> Array:
    """Of the modes ``(..., users, modes)``, once they are water-filled."""
    return (np.log1p(gains * fill_modes(gains, power, weights)).sum(axis=-1) * weights).sum(axis=-1)


def fill_modes(gains: Array, power: Array, weights: Array) -> Array:
    """The power of each of the modes ``(..., users, modes)`` that makes the weighted rate largest."""
    flat = gains.reshape(*gains.shape[:-2], -1)
    return water_fill(flat, power, weights.repeat(gains.shape[-1], axis=-1)).reshape(gains.shape)


def _private_parts(H: Array) -> Array:
    """Each user's channel, projected onto the directions that no other user hears."""
    _, unit_rows = row_spaces(H, MODE_TOL)  # so that a weak user is nulled as exactly as a strong one
    left, spread, right = np.linalg.svd(stacked(unit_rows), full_matrices=False)
    is_row, is_strong = is_nonzero(unit_rows, 3), spread > WELL_APART
    is_easy = is_strong.sum(axis=1) == is_row.sum(axis=(1, 2))
    parts = np.zeros_like(H)
    if is_easy.any():  # independent rows: a user's columns of the pseudo-inverse span its own directions
        inverse = (left / np.where(is_strong, spread, np.inf)[:, None])[is_easy] @ right[is_easy]
        _, own = row_spaces(inverse.reshape(unit_rows[is_easy].shape) * is_row[is_easy, ..., None])
        parts[is_easy] = product(H[is_easy] @ herm(own), own)

    # Otherwise a user can be separated only if its rows alone hold some direction of the stacked rows. At most tx do.
    leverages = (squared(left) * (spread > 1e-13 * spread[:, :1])[:, None]).reshape(*H.shape[:2], -1).sum(axis=2)
    is_left = (leverages > 1 - 1e-6) & ~is_easy[:, None]
    while len(draws := np.flatnonzero(is_left.any(axis=1))):
        users = is_left[draws].argmax(axis=1)
        is_left[draws, users] = False
        is_other = np.arange(H.shape[1]) != users[:, None]
        _, others = row_spaces(stacked(unit_rows[draws] * is_other[..., None, None]))
        part = H[draws, users]
        for _ in range(2):  # the second pass removes the rounding errors of the first
            part = part - part @ herm(others) @ others
        parts[draws, users] = part
    return parts
