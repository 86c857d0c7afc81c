"""Greedy user selection for zero forcing: add the user who most raises the weighted rate, until nobody does.

Each user's rows are kept as ``coefficients · (the chosen users' rows) + residual``, as in Gram–Schmidt. A chosen user's
gains follow from its diagonal block of the inverse Gram matrix of all chosen rows. A newcomer with the residual g and
the coefficients T adds ``Tᴴ (g gᴴ)⁻¹ T`` to that inverse, so every candidate is scored without a factorisation.

That inverse needs independent rows. A user who lies partly in the chosen users' span is scored by a whole block
diagonalisation, and so is everyone once such a user is chosen.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.rate import stacked
from cvx_mimo._memory import require_memory
from cvx_mimo._precoding.small import MODE_TOL, eigenvalues, gram, inverse, product, row_spaces
from cvx_mimo._precoding.zero_forcing import WORKING_COPIES, private_modes, weighted_rate

LEAST_RESIDUAL = 1e-10  # a mode with a smaller share of its gain outside the chosen users' span lies in it
LEAST_GAIN = 1e-12  # less is rounding error
NOBODY = -1


class _Search(NamedTuple):
    """The draws that are still choosing. Rows have unit length, and there is a *slot* for each chosen user."""

    draws: Array
    value: Array
    is_dependent: Array
    """Whether the chosen rows are."""
    singular: Array
    """``(draws, users, modes)``"""
    residuals: Array
    coefficients: Array
    """``(draws, users, slots, modes, modes)``"""
    blocks: Array
    """``(draws, slots, modes, modes)``, of the inverse Gram matrix."""


def greedy_modes(H: Array, power: Array, weights: Array) -> tuple[Array, Array]:
    """The `private_modes` among the chosen users. Nobody else has any, or is protected."""
    chosen = _chosen_users(H, power, weights)
    draws, slots = np.nonzero(chosen != NOBODY)
    by_slot = private_modes(H[np.arange(len(H))[:, None], chosen] * (chosen != NOBODY)[..., None, None])
    gains, axes = (np.zeros(H.shape[:2] + each.shape[2:], each.dtype) for each in by_slot)
    gains[draws, chosen[draws, slots]], axes[draws, chosen[draws, slots]] = (each[draws, slots] for each in by_slot)
    return gains, axes


def _chosen_users(H: Array, power: Array, weights: Array) -> Array:
    """``(draws, slots)``"""
    count, users, _, tx = H.shape
    singular, rows = row_spaces(H, MODE_TOL)
    no_slots = np.zeros((count, users, 0, singular.shape[2], singular.shape[2]), H.dtype)
    search = _Search(np.arange(count), np.zeros(count), np.zeros(count, bool), singular, rows, no_slots, no_slots[:, 0])
    chosen = np.full((count, min(users, tx)), NOBODY)
    for slot in range(chosen.shape[1]):
        so_far = chosen[search.draws, :slot]
        trials = _trials(search, so_far, H, power[search.draws], weights[search.draws])
        if trials is None:
            return chosen[:, : max(slot, 1)]
        values, blocks, is_dependent = trials
        each, best = np.arange(len(values)), values.argmax(axis=1)
        is_better = values[each, best] > search.value * (1 + LEAST_GAIN)
        if not is_better.any():
            return chosen[:, : max(slot, 1)]
        search = search._replace(
            value=values[each, best], is_dependent=is_dependent[each, best], blocks=blocks[each, best]
        )
        search, best = _Search(*(field[is_better] for field in search)), best[is_better]
        chosen[search.draws, slot] = best
        search = _projected_off(search, best)
    return chosen


def _trials(
    search: _Search, chosen: Array, H: Array, power: Array, weights: Array
) -> tuple[Array, Array, Array] | None:
    """For each user as the newcomer: the weighted rate, the `blocks` with its own as the last, and `is_dependent`.

    None if nobody has room.
    """
    count, users, modes = search.singular.shape
    is_mode, residual_gram = search.singular > 0, gram(search.residuals)
    outside = np.count_nonzero(eigenvalues(residual_gram) > LEAST_RESIDUAL, axis=2)
    is_dependent = (outside < is_mode.sum(axis=2)) | search.is_dependent[:, None]
    is_candidate = ((outside > 0) | search.is_dependent[:, None]) & (weights > 0)
    np.put_along_axis(is_candidate, chosen, False, axis=1)
    if not is_candidate.any():
        return None

    rows, newcomers = np.nonzero(is_candidate & is_dependent)
    entries = (chosen.shape[1] + 1) * (count * users * modes * modes + len(rows) * H[0, 0].size)
    needed = WORKING_COPIES * H.itemsize * entries
    require_memory(needed, f"choosing among {users} users", "use fewer users or antennas")

    identity = np.eye(modes)
    own = inverse(np.where(is_dependent[..., None, None], identity, residual_gram + ~is_mode[..., None] * identity))
    own, T = own[:, :, None], search.coefficients
    blocks = np.concatenate([search.blocks[:, None] + product(product(herm(T), own), T), own], axis=2)
    members = np.dstack([np.broadcast_to(chosen[:, None], T.shape[:3]), np.tile(np.arange(users), (count, 1))])
    each = np.arange(count)[:, None, None]
    singular = search.singular[each, members]
    gains = np.maximum(eigenvalues(singular[..., None] * inverse(blocks) * singular[..., None, :]), 0)
    if len(rows):
        gains[rows, newcomers] = private_modes(H[search.draws[rows, None], members[rows, newcomers]])[0]
    return weighted_rate(gains, power[:, None], weights[each, members]) * is_candidate, blocks, is_dependent


def _projected_off(search: _Search, newcomers: Array) -> _Search:
    """With a slot for each draw's newcomer, whose block is already the last."""
    each = np.arange(len(newcomers))
    g, T = search.residuals[each, newcomers], search.coefficients[each, newcomers]
    shares = stacked(search.residuals) @ (herm(g) @ search.blocks[:, -1])
    residuals = search.residuals - product(shares, g).reshape(search.residuals.shape)
    shares = shares.reshape(*search.singular.shape, -1)[:, :, None]
    coefficients = np.concatenate([search.coefficients - product(shares, T[:, None]), shares], axis=2)
    return search._replace(residuals=residuals, coefficients=coefficients)
