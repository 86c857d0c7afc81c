"""Reads the channels and the noise out of a log_det, however its argument is written.

If the argument is ``N + Φ(Q)`` with ``Φ(Q) = Σ H_kᴴ Q_k H_k``, then weights W on it pull back to ``H_k W H_kᴴ`` on
block k. For a random real vector u and a unit vector e, write ``a = H_k u``, and ``b = H_k e`` for a column of H_k:

    u uᵀ               pulls back to   a aᴴ,              which gives a, up to a phase that does not matter
    u eᵀ + e uᵀ        pulls back to   a bᴴ + b aᴴ
    i (u eᵀ − e uᵀ)    pulls back to   i (a bᴴ − b aᴴ),   and these two give b.

One random W then tests each H_k, and one random Q tests their sum.
"""

from collections.abc import Iterable
from functools import cache
from itertools import chain

import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.blocks import Blocks
from cvx_mimo._plugin.recognise.layout import CHUNK_ENTRIES
from cvx_mimo._plugin.recognise.matching import MATCH_TOL, ZERO_EIGENVALUE, require, same


class LogDet:
    """A log_det as ``log det(I + Σ H_kᴴ Q_k H_k) + offset``.

    Attributes:
        block_indices: The blocks Q_k that it depends on, in rising order.
        H: Their channels, whitened by the noise, ``(blocks, side, tx)``.
        offset: Its value at zero power.
    """

    def __init__(self, argument: Affine, blocks: Blocks) -> None:
        self._affine, self._blocks = argument, blocks
        noise = hermitian_part(argument.offset)
        signal = hermitian_part(blocks.layout.at_test_point(argument, offset=False))
        require(np.isfinite(noise).all() and np.isfinite(signal).all() and np.all(noise.diagonal().real > 0))
        # With a unit diagonal, the noise of a weak antenna keeps its digits.
        scales = np.sqrt(noise.diagonal().real)
        eigenvalues, eigenvectors = np.linalg.eigh(noise / np.outer(scales, scales))
        require(eigenvalues[0] > ZERO_EIGENVALUE * eigenvalues[-1])

        # log det(N + S) = log det N + log det(I + Wᴴ S W), if Wᴴ N W = I
        self.offset = float(np.log(eigenvalues).sum() + 2 * np.log(scales).sum())
        whitener = (eigenvectors / np.sqrt(eigenvalues)) @ herm(eigenvectors) / scales[:, None]
        self.H = self._channels(whitener, np.iscomplexobj(noise) or np.iscomplexobj(signal))
        Q = blocks.at_test_point[self.block_indices]
        require(same((herm(self.H) @ Q @ self.H).sum(axis=0), herm(whitener) @ signal @ whitener))

    def _channels(self, whitener: Array, is_complex: bool) -> Array:
        """Sets `block_indices`."""
        tx = len(whitener)
        u, test = _probes(tx)
        test = test if is_complex else test.real
        # Each unit vector makes two weights of tx² entries.
        chunk_count = min(tx, 1 + 2 * tx**3 // CHUNK_ENTRIES)
        first_units, *other_units = np.array_split(np.eye(tx), chunk_count)

        def pulled_back(W: Array, block_indices: Array | None = None) -> tuple[Array, Array]:
            return self._pull_back(whitener @ W @ herm(whitener), block_indices)

        # A pass over the tape is dear, so the first takes all that it can.
        weights = np.concatenate([[np.eye(tx), np.outer(u, u), test], _cross_weights(u, first_units)])
        pulled, self.block_indices = pulled_back(weights)
        gram, square, tested = pulled[:3]
        other_crosses = (pulled_back(_cross_weights(u, units), self.block_indices)[0] for units in other_units)
        H = _solve_for_channels(gram, square, chain([pulled[3:]], other_crosses))
        require(_fits(H, test, tested, self._blocks.is_real[self.block_indices]).all())
        return H

    def _pull_back(self, W: Array, block_indices: Array | None) -> tuple[Array, Array]:
        """The adjoint of Φ for a batch of W, on these blocks or else on all where it is not zero; and those blocks."""
        gradients = self._blocks.layout.gradients(self._affine, W.reshape(len(W), -1))
        require(self._blocks.hold_all_of(gradients))
        rows, touched, matrices = self._blocks.restrict(gradients)
        if block_indices is None:
            block_indices = np.unique(touched)
        kept = np.isin(touched, block_indices)
        pulled = np.zeros((len(W), len(block_indices), *matrices.shape[1:]), complex)
        pulled[rows[kept], block_indices.searchsorted(touched[kept])] = matrices[kept]
        return pulled, block_indices


@cache
def _probes(tx: int) -> tuple[Array, Array]:
    """A random real vector, and a random Hermitian matrix."""
    rng = np.random.default_rng(1)
    u, parts = rng.normal(size=tx), rng.normal(size=(tx, tx, 2))
    return u, hermitian_part(parts[..., 0] + 1j * parts[..., 1])


def _cross_weights(u: Array, units: Array) -> Array:
    """``u eᵀ + e uᵀ`` for each e in `units`, and then ``i (u eᵀ − e uᵀ)`` for each."""
    outer = u[:, None] * units[:, None, :]
    return np.concatenate([outer + herm(outer), 1j * (outer - herm(outer))])


def _solve_for_channels(gram: Array, square: Array, crosses: Iterable[Array]) -> Array:
    """Each H from ``H Hᴴ``, ``a aᴴ`` and the pulled-back cross weights."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a map of another form may give NaN, which then fits nothing
        # Every column of a aᴴ is a multiple of a. The one through the largest diagonal entry is the most accurate.
        users = np.arange(len(square))
        pivots = np.einsum("kaa->ka", square).real.argmax(axis=1)
        a = square[users, :, pivots] / np.sqrt(np.abs(square[users, pivots, pivots]))[:, None]
        length = np.linalg.norm(a, axis=1, keepdims=True)
        direction = a / length
        H = np.concatenate([_columns(cross, direction, length) for cross in crosses]).transpose(1, 2, 0)

        # The length of a may have lost digits to cancellation, but tr(H Hᴴ) has not.
        energy = np.einsum("kaa->k", gram).real
        return H * np.sqrt(energy / (np.abs(H) ** 2).sum(axis=(1, 2)))[:, None, None]


def _columns(cross: Array, direction: Array, length: Array) -> Array:
    """The columns b, ``(columns, users, rx)``, from pulled-back cross weights and ``a = length · direction``.

    Applied to `direction`, the two weights of a column give ``p + length · b`` and ``i (p − length · b)``, where
    ``p = a bᴴ direction`` lies along a.
    """
    symmetric, antisymmetric = np.split(np.einsum("tkab,kb->tka", cross, direction), 2)
    along = np.einsum("ka,tka->tk", direction.conj(), symmetric - 1j * antisymmetric) / 2
    return (symmetric - along[..., None] * direction) / length


def _fits(H: Array, W: Array, pulled: Array, is_real: Array) -> Array:
    """For each block, to its own scale, whether W pulls back as it would through H."""
    expected = H @ W @ herm(H)
    expected = np.where(is_real[:, None, None], expected.real, expected)
    error = np.abs(expected - pulled).max(axis=(1, 2))
    return error <= MATCH_TOL * (np.abs(H) ** 2).sum(axis=(1, 2))
