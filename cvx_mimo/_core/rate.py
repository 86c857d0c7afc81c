"""The weighted sum rate and its derivatives, accurate at any SNR.

With the distinct weights of the users that have power as levels w_1 > w_2 > …, the rate is
``Σ_l (w_l − w_(l+1)) log det S_l``, where ``S_l = I + Σ H_kᴴ Q_k H_k`` over the users that weigh w_l or
more. At a high SNR, forming S would lose the identity. Arrays are ``(tones, users, ...)``.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, squared, triangle
from cvx_mimo._memory import require_memory

BYTES_PER_ENTRY = 128  # of S, while its SVD is taken
MODERATE_SNR = 1e4  # up to this trace, forming S costs a log_det less than 1e-13 of itself


def traces(Q: Array) -> Array:
    """Each user's power, over all tones."""
    return np.einsum("...nkaa->...k", Q).real


def stacked(blocks: Array) -> Array:
    """All users' rows in one matrix for each tone."""
    return blocks.reshape(len(blocks), -1, blocks.shape[-1])


def root(Q: Array) -> Array:
    """V with ``Vᴴ V = Q``, leaving out any negative part of Q."""
    V = np.zeros_like(Q)
    powered = Q.any(axis=(-2, -1))
    powers, beams = np.linalg.eigh(Q[powered])
    V[powered] = np.sqrt(np.maximum(powers, 0))[..., None] * herm(beams)
    return V


def in_row_space(H: Array) -> Array:
    """Channels with the same rates and gradients, and no more columns than they have rows."""
    tones, users, rx, tx = H.shape
    if tx <= users * rx:
        return H
    return herm(triangle(herm(stacked(H)))).reshape(tones, users, rx, -1)


def joined_rows(rows: Array, more: Array) -> Array:
    """Rows with the sum of both Gram matrices, and never many more than they have columns."""
    rows = np.concatenate([rows, more], axis=-2)
    return triangle(rows) if rows.shape[-2] > 4 * rows.shape[-1] else rows


def factor_identity_plus(rows: Array) -> tuple[Array, Array]:
    """A triangle T with ``Tᴴ T = I + rowsᴴ rows``, and the logarithms of its squared diagonal."""
    identity = np.broadcast_to(np.eye(rows.shape[-1]), (*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    T = triangle(np.concatenate([rows, identity], axis=-2))
    return T, np.log1p(pivot_excess(squared(rows).sum(axis=-2), T))


def is_moderate(rows: Array) -> bool:
    """Whether `factor_formed` may take the Gram matrix of these rows, or of some of them."""
    return bool(squared(rows).sum(axis=(-2, -1)).max() <= MODERATE_SNR)


def factor_formed(gram: Array) -> tuple[Array, Array]:
    """As `factor_identity_plus`, but from ``rowsᴴ rows``. That is far quicker, where many sums share their terms."""
    T = np.linalg.cholesky(gram + np.eye(gram.shape[-1]), upper=True)
    return T, np.log1p(pivot_excess(np.einsum("...ii->...i", gram).real, T))


def pivot_excess(energy: Array, T: Array) -> Array:
    """``|T_ii|² − 1``. For a weak column that would cancel, so it is taken from the rest of the column's `energy`."""
    squares = squared(T)
    from_norm = energy - np.triu(squares, 1).sum(axis=-2)
    return np.maximum(np.where(energy < 1, from_norm, np.einsum("...ii->...i", squares) - 1), 0)


class Covariance(NamedTuple):
    """``S = I + Σ zᴴ z`` for each tone, as the SVD of the rows z."""

    singular: Array
    basis: Array

    @classmethod
    def identity(cls, tones: int, tx: int) -> "Covariance":
        require_memory(BYTES_PER_ENTRY * tones * tx * tx, f"a covariance over tx = {tx} antennas", "use fewer antennas")
        return cls(np.zeros((tones, tx)), np.broadcast_to(np.eye(tx), (tones, tx, tx)))

    def plus(self, rows: Array) -> "Covariance":
        known = self.singular[..., None] * self.basis
        return Covariance(*np.linalg.svd(np.concatenate([rows, known], axis=1), full_matrices=False)[1:])

    @property
    def log_det(self) -> float:
        return float(np.log1p(self.singular**2).sum())

    @property
    def root(self) -> Array:
        """R with ``Rᴴ R = S``."""
        return np.hypot(1, self.singular)[..., None] * self.basis

    @property
    def whitener(self) -> Array:
        """The inverse of `root`."""
        return herm(self.basis / np.hypot(1, self.singular)[..., None])


class Level(NamedTuple):
    """One term ``height · log det S`` of a weighted rate."""

    users: Array | slice  # those that weigh more than `floor`, and no more than this level
    floor: float  # the weight of the next level
    height: float  # this level's weight less `floor`
    S: Covariance


class Rate:
    """The rate at ``Q = Vᴴ V``."""

    def __init__(self, H: Array, weights: Array | None, V: Array, *, all_levels: bool = False) -> None:
        """With `all_levels`, users without power make levels too, so that `curvature` can move them."""
        tones, users, _, tx = H.shape
        self.H, self.weights = H, np.ones(users) if weights is None else weights
        powered = V.any(axis=(0, 2, 3)) | all_levels
        steps = np.unique(np.append(self.weights[powered], 0))[::-1]
        require_memory(48 * len(steps) * tones * tx * tx, f"a rate with {len(steps) - 1} distinct weights", "use fewer")
        S = Covariance.identity(tones, tx)
        # Users heavier than all who have power see only noise.
        self.levels = [Level(np.flatnonzero(self.weights > steps[0]), steps[0], 0.0, S)]
        for weight, floor in pairwise(steps):
            members = (self.weights <= weight) & (self.weights > floor)
            S = S.plus(stacked(V[:, members & powered] @ H[:, members & powered]))
            self.levels.append(
                Level(slice(None) if members.all() else np.flatnonzero(members), floor, weight - floor, S)
            )
        self.value = float(sum(level.height * level.S.log_det for level in self.levels))

    @classmethod
    def at(cls, H: Array, weights: Array | None, Q: Array, *, all_levels: bool = False) -> "Rate":
        return cls(H, weights, root(Q), all_levels=all_levels)

    @cached_property
    def _whitened(self) -> list[Array]:
        """Each level's channels, in the coordinates where its S is I."""
        return [_times(self.H[:, level.users], level.S.whitener) for level in self.levels]

    @cached_property
    def _transfers(self) -> list[Array]:
        """From each level's coordinates to the next one's. Their norm is at most 1, so errors do not grow."""
        return [upper.S.root @ lower.S.whitener for upper, lower in pairwise(self.levels)]

    def _spread(self, changes: list[Array]) -> list[Array]:
        """For each user, ``H_k Σ_l c_kl S_l⁻¹ A_l S_l⁻¹`` in its level's coordinates, given each whitened A_l.

        c_kl is the part of level l's height that lies under the user's own weight.
        """
        spread, below = [], None
        for index in reversed(range(len(self.levels))):
            level, B, change = self.levels[index], self._whitened[index], changes[index]
            own = (self.weights[level.users] - level.floor)[:, None, None] * _times(B, change)
            spread.append(own if below is None else own + _times(B, below))
            if index:
                total = level.height * change + (0 if below is None else below)
                below = self._transfers[index - 1] @ total @ herm(self._transfers[index - 1])
        return spread[::-1]

    def _per_user(self, left: list[Array], right: list[Array]) -> Array:
        out = np.zeros((*self.H.shape[:3], right[0].shape[-2]), self.H.dtype)
        for level, A, B in zip(self.levels, left, right, strict=True):
            out[:, level.users] = A @ herm(B)
        return out

    @cached_property
    def _pulls(self) -> list[Array]:
        return self._spread([np.eye(self.H.shape[-1])] * len(self.levels))

    @cached_property
    def gradient(self) -> Array:
        """G, with ``d value = Σ tr(G_k dQ_k)``."""
        return self._per_user(self._pulls, self._whitened)

    def curvature(self, D: Array) -> Array:
        """Minus the change of `gradient` along D, which may move only users that weigh as much as a level."""
        changes: list[Array] = []
        for index, (level, B) in enumerate(zip(self.levels, self._whitened, strict=True)):
            change = herm(stacked(B)) @ stacked(D[:, level.users] @ B) if B.size else np.zeros(level.S.basis.shape)
            if index:
                change = change + herm(self._transfers[index - 1]) @ changes[-1] @ self._transfers[index - 1]
            changes.append(change)
        return self._per_user(self._spread(changes), self._whitened)

    def stiffness(self, U: Array) -> Array:
        """Nearly the diagonal of `curvature`, for each entry of Q written in the orthonormal columns of U."""
        stiffness, users, B = np.zeros(U.shape), np.zeros(0, int), self._whitened[0][:, :0]
        for index, level in enumerate(self.levels):
            carried = _times(B, self._transfers[index - 1]) if index else B
            B = np.concatenate([carried, herm(U[:, level.users]) @ self._whitened[index]], axis=1)
            users = np.append(users, np.arange(len(self.weights))[level.users])
            gains, heights = (np.abs(B) ** 2).sum(axis=-1), np.minimum(self.weights[users] - level.floor, level.height)
            stiffness[:, users] += heights[:, None, None] * gains[..., None] * gains[..., None, :]
        return stiffness


def levels_of(H: Array, weights: Array | None) -> list[tuple[float, Array]]:
    """Each step between the weights, from the lowest, with a mask of the users that reach it."""
    weights = np.ones(H.shape[1]) if weights is None else weights
    levels = np.unique(np.append(weights, 0))
    return [(height, weights >= level) for height, level in zip(np.diff(levels), levels[1:], strict=True)]


def rate_of_indefinite(H: Array, weights: Array | None, Q: Array) -> float:
    """The rate's formula at any Hermitian Q, such as a conic solver's; −inf outside its domain."""
    gains, losses, value = root(Q) @ H, root(-Q) @ H, 0.0
    for height, users in levels_of(H, weights):
        S = Covariance.identity(len(H), H.shape[-1]).plus(stacked(gains[:, users]))
        lost = np.linalg.svd(stacked(losses[:, users]) @ S.whitener, compute_uv=False)
        value += height * (S.log_det + np.log1p(-(lost**2)).sum()) if lost.max() < 1 else -np.inf
    return float(value)


def _times(blocks: Array, matrix: Array) -> Array:
    """Every user's block times its tone's matrix, in one product a tone."""
    return (stacked(blocks) @ matrix).reshape(blocks.shape) if blocks.size else blocks
