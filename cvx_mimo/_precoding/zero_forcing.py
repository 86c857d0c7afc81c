"""Zero forcing by block diagonalisation."""

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.problem import Problem
from cvx_mimo._core.projection import water_fill

SEPARABLE = 1e-10
"""Less than this share of a user's channel outside the span of the others' is rounding error."""


def zero_forcing_precoders(problem: Problem) -> Array:
    """Water-fills over the modes that only one user hears."""
    modes = private_modes(problem.H[0])
    if not problem.channels.energy:
        raise ValueError("zero forcing can separate no user of H: every channel is zero")
    if not modes:
        raise ValueError(inseparable(sum(problem.channels.rx), problem.H.shape[3]))
    powers = water_fill(np.concatenate([gains for gains, _ in modes.values()]), problem.power)
    shares = np.split(powers, np.cumsum([len(gains) for gains, _ in modes.values()])[:-1])
    W = np.zeros_like(problem.H.mT)
    for (user, (_, axes)), share in zip(modes.items(), shares, strict=True):
        W[0, user, :, : len(share)] = axes * np.sqrt(share)
    return W


def private_modes(H: Array) -> dict[int, tuple[Array, Array]]:
    """For each user that has any: the power gains and the beams that no other user hears."""
    users, rx, tx = H.shape
    norms = np.linalg.norm(H, axis=(1, 2))
    alike = H / np.where(norms > 0, norms, 1)[:, None, None]  # a weak user is nulled as exactly as a strong one
    left, _ = _spanned(alike.reshape(-1, tx))
    modes = {}
    # A user can be separated only if its rows alone hold some direction of the stacked channels. At most tx do.
    for user in np.flatnonzero((np.abs(left.reshape(users, rx, -1)) ** 2).sum(axis=(1, 2)) > 1 - 1e-6).tolist():
        _, others = _spanned(np.delete(alike, user, axis=0).reshape(-1, tx))
        _, gains, axes = np.linalg.svd(alike[user] - alike[user] @ herm(others) @ others, full_matrices=False)
        if (kept := gains > SEPARABLE).any():
            beams = herm(axes[kept])
            modes[user] = (gains[kept] * norms[user]) ** 2, beams - herm(others) @ (others @ beams)
    return modes


def zero_forcing_gains(H: Array) -> Array:
    """The gains of `private_modes` for each of many draws, ``(draws, users · rx)``, padded with zeros."""
    draws, users, rx, tx = H.shape
    norms = np.linalg.norm(H, axis=(2, 3), keepdims=True)
    left, spread, _ = np.linalg.svd((H / np.where(norms > 0, norms, 1)).reshape(draws, -1, tx), full_matrices=False)
    gains, left = np.zeros((draws, users * rx)), left.reshape(draws, users, rx, -1)
    # With independent rows, a user's gains come from its columns of the pseudo-inverse.
    easy = (users * rx <= tx) & (spread[:, -1] > 1e-5 * spread[:, 0])
    if easy.any():
        inverses = np.linalg.svd(left[easy] / spread[easy, None, None], compute_uv=False)
        gains[easy] = ((norms[easy, ..., 0] / inverses) ** 2).reshape(-1, users * rx)
    for draw in np.flatnonzero(~easy & ((np.abs(left) ** 2).sum(axis=(2, 3)).max(axis=1) > 1 - 1e-6)):
        for user, (own, _) in private_modes(H[draw]).items():
            gains[draw, user * rx : user * rx + len(own)] = own
    return gains


def inseparable(receive_antennas: int, tx: int) -> str:
    return (
        f"zero forcing can separate no user of H: each channel lies in the span of the others "
        f"({receive_antennas} receive antennas in all, tx = {tx}); choose fewer users"
    )


def _spanned(rows: Array) -> tuple[Array, Array]:
    """Orthonormal bases of the columns and of the rows."""
    left, gains, right = np.linalg.svd(rows, full_matrices=False)
    rank = np.count_nonzero(gains > 1e-13 * gains.max(initial=0))
    return left[:, :rank], right[:rank]
