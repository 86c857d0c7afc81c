"""Any number of subproblems as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.subproblem import Approximation, Subproblem, Visit


class Together:
    """A `Subproblem` whose v is each part's in turn. Each part's answer is a list, and those are joined too."""

    def __init__(self, parts: Sequence[Subproblem]) -> None:
        self._parts = parts
        self._ends = np.cumsum([len(part.floor) for part in parts])[:-1]
        self._answer_counts: list[int] = []

    def guess(self) -> Array:
        return _joined([part.guess() for part in self._parts])

    def approximate(self, units: Array, unlimited: Array, duals: Array | None = None) -> Approximation:
        A, b, curvature = _fields([part.approximate(*own) for part, own in self._split(units, unlimited, duals)], 3)
        return Approximation(_block_diagonal(A), _joined(b), _block_diagonal(curvature))

    def hull(self, units: Array) -> Approximation | None:
        pairs = [(part, own, part.hull(own)) for part, (own,) in self._split(units)]
        if all(hull is None for _, _, hull in pairs):
            return None
        parts = [hull or part.approximate(own, np.zeros(len(own), bool)) for part, own, hull in pairs]
        A, b, curvature = zip(*parts, strict=True)
        shared = _block_diagonal([each[:, : len(own)] for each, (_, own, _) in zip(A, pairs, strict=True)])
        further = _block_diagonal([each[:, len(own) :] for each, (_, own, _) in zip(A, pairs, strict=True)])
        return Approximation(scipy.sparse.hstack([shared, further], "csr"), _joined(b), _block_diagonal(curvature))

    def visit(self, v: Array, duals: Array | None = None) -> Visit:
        attained, at_ceiling, answers = _fields([part.visit(*own) for part, own in self._split(v, duals)], 3)
        self._answer_counts = list(map(len, answers))
        return Visit(_joined(attained), any(at_ceiling), [each for answer in answers for each in answer])

    def least_cost(self, duals: Array) -> tuple[float, Array]:
        costs, masks = _fields([part.least_cost(*own) for part, own in self._split(duals)], 2)
        return sum(costs), _joined(masks)

    @property
    def floor(self) -> Array:
        return _joined([part.floor for part in self._parts])

    @property
    def open_ended(self) -> Array:
        return _joined([part.open_ended for part in self._parts])

    def freed_by(self, grown: Array) -> Array:
        return _joined([part.freed_by(*own) for part, own in self._split(grown)])

    def write(self, answer: list[Any], duals: Array) -> list[Any]:
        written: list[Any] = []
        for (part, own), count in zip(self._split(duals), self._answer_counts, strict=True):
            written += part.write(answer[len(written) : len(written) + count], *own)
        return written

    def _split(self, *vectors: Array | None) -> list[tuple[Subproblem, tuple[Any, ...]]]:
        """Each part, with its piece of each vector."""
        pieces = [[None] * (len(self._ends) + 1) if each is None else np.split(each, self._ends) for each in vectors]
        return list(zip(self._parts, zip(*pieces, strict=True), strict=False))


def _block_diagonal(blocks: Sequence[Any]) -> Any:
    return scipy.sparse.block_diag(blocks, format="csr") if blocks else scipy.sparse.csr_array((0, 0))


def _fields(records: Sequence[Any], count: int) -> list[list[Any]]:
    return [[record[field] for record in records] for field in range(count)]


def _joined(vectors: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0, bool), *vectors])
