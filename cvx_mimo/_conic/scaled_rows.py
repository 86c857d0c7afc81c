"""Forms B, which is G with its columns in the owners' scaling and its rows in that of the other cones."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from cvx_mimo._conic.cones.base import OwningPair, Pair
from cvx_mimo._conic.cones.semidefinite import SemidefinitePair
from cvx_mimo._conic.low_rank import LowRank
from cvx_mimo._conic.product import Sparse
from cvx_mimo._core.arrays import Array

SMALL_CONE = 40  # up to this many rows, a cone's scaling is quicker as a matrix
LARGE_CONE = 100  # from this many on, it pays to look for rows of low rank


class DenseRows:
    """A dense G, with the factors of its rows on large covariances."""

    def __init__(self, G: Array, owners: Sequence[OwningPair]) -> None:
        self._G = G
        self._low_rank: dict[int, LowRank] = {
            index: owner.low_rank_rows(G[:, span].reshape(-1, *owner.s.shape))
            for index, (owner, span) in enumerate(zip(owners, spans(owners), strict=True))
            if isinstance(owner, SemidefinitePair) and owner.s.shape[1] >= LARGE_CONE and len(G)
        }

    def scaled(self, owners: Sequence[OwningPair], others: Sequence[Pair]) -> Array:
        B = self._G.copy()
        for index, (owner, span) in enumerate(zip(owners, spans(owners), strict=True)):
            if index in self._low_rank and isinstance(owner, SemidefinitePair):
                _scale_by_rank(owner, self._low_rank[index], B[:, span])
            else:
                _apply(owner.scale_dual, owner, B.T[span])
        for pair, span in zip(others, spans(others), strict=True):
            _apply(pair.scale, pair, B[span])
        return B


def scaled_sparse(G: Sparse, owners: Sequence[OwningPair], others: Sequence[Pair]) -> Sparse:
    columns = _block_diagonal([_matrices(pair.scale_dual, pair) for pair in owners], G.shape[1])
    rows = _block_diagonal([_matrices(pair.scale, pair) for pair in others], G.shape[0])
    return rows.T @ (G @ columns)


def spans(pairs: Sequence[Pair]) -> list[slice]:
    ends = accumulate(pair.s.size for pair in pairs)
    return [slice(end - pair.s.size, end) for pair, end in zip(pairs, ends, strict=True)]


def _scale_by_rank(owner: SemidefinitePair, low_rank: LowRank, block: Array) -> None:
    """Each row of `block`, in place."""
    others = np.delete(np.arange(len(block)), low_rank.rows)
    block[low_rank.rows] = owner.scale_low_rank(low_rank).reshape(-1, owner.s.size)
    block[others] = owner.scale_dual(block[others].reshape(-1, *owner.s.shape)).reshape(-1, owner.s.size)


def _apply(scale: Callable[[Array], Array], pair: Pair, block: Array) -> None:
    """To each column of `block`, in place."""
    count, size = pair.s.shape
    if 1 < size <= min(SMALL_CONE, block.shape[1]):
        block[:] = (_matrices(scale, pair).mT @ block.reshape(count, size, -1)).reshape(block.shape)
    elif block.size:
        block[:] = scale(block.T.reshape(-1, count, size)).reshape(block.shape[::-1]).T


def _matrices(scale: Callable[[Array], Array], pair: Pair) -> Array:
    """Each cone's scaling, transposed."""
    count, size = pair.s.shape
    return scale(np.eye(size)[:, None, :] * np.ones((count, 1))).swapaxes(0, 1)


def _block_diagonal(stacks: Sequence[Array], side: int) -> Sparse:
    """Of all the matrices in the stacks, and then the identity."""
    stacks = [*stacks, np.ones((side - sum(stack.shape[0] * stack.shape[1] for stack in stacks), 1, 1))]
    lengths = np.concatenate([np.full(stack.shape[0] * stack.shape[1], stack.shape[1]) for stack in stacks])
    firsts = np.cumsum([0] + [stack.shape[0] * stack.shape[1] for stack in stacks])
    columns = [
        np.broadcast_to(np.arange(first, last).reshape(-1, 1, stack.shape[1]), stack.shape).ravel()
        for stack, first, last in zip(stacks, firsts, firsts[1:], strict=False)
    ]
    values = np.concatenate([stack.ravel() for stack in stacks])
    return Sparse((values, np.concatenate(columns), np.append(0, lengths.cumsum())), (side, side))
