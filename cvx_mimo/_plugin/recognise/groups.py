"""Gathers the logs that share users into *groups*, each of which is one tone of a rate.

With the users in order of falling weight, ``Σ w_k R_k = Σ (w_k − w_{k+1}) log det(I + Σ_{j≤k} H_jᴴ Q_j H_j)``. So a sum
of nested log_dets is a weighted rate, in which a user's weight is the sum of the coefficients of those that hold it.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.recognise.logs import LOG_DET, RATE_ATOM
from cvx_mimo._plugin.recognise.matching import MATCH_TOL, require
from cvx_mimo._plugin.recognise.rows import ModelRows
from cvx_mimo._plugin.recognise.uplink import Uplink

NO_SUM = -1
SAME_ANGLE = 1e-11  # two independent angles must agree, so a chance match is out of the question


class Groups:
    """Numbered in the order of their first logs. A block with a zero channel is in no log, and is *silent*.

    Attributes:
        count: Of the groups. Some may have no blocks, and some no logs.
        of_log: Each log's group.
        of_block: Each block's.
        H: Each block's channel.
        is_silent: For each block.
        is_one_rate: For each group, whether its logs all state the same rate, so that each may appear anywhere.
    """

    def __init__(self, uplink: Uplink, rows: ModelRows) -> None:
        self.logs = logs = uplink.logs
        self._expressions, blocks = uplink.outer_expressions(), len(uplink.blocks.sides)
        self.is_silent = np.bincount(logs.block, minlength=blocks) == 0
        self.H = np.zeros((blocks, *logs.H.shape[1:]), logs.H.dtype)
        self.H[logs.block] = logs.H
        self.count, self.of_log, self.of_block = linked(len(logs.kind), blocks, logs.log, logs.block)
        self.is_one_rate = np.ones(self.count, bool)
        if len(logs.log) > blocks - np.count_nonzero(self.is_silent):
            self._require_nested()
        if self.is_silent.any():
            self._place_silent_blocks(rows)

    @property
    def coefficients(self) -> Array:
        """The size of each log's coefficient, in a sum that holds it."""
        plain, weighted, *_ = np.abs(self._pulled)
        return np.where(plain > MATCH_TOL * weighted, plain, weighted)

    @cached_property
    def weights(self) -> Array:
        """Each block's, in those sums."""
        logs = self.logs
        return np.bincount(logs.block, self.coefficients[logs.log] * logs.weight, len(self.H))

    @cached_property
    def sums(self) -> Array:
        """A label for each group. Those with the same one appear only together, and always in the same proportions.

        A group whose logs appear apart has a label of its own. One that counts for nothing has the commonest.
        """
        least, most = self._labels_by_group
        labels = np.where(
            least == most, most, np.where(most == NO_SUM, NO_SUM, len(self.of_log) + np.arange(self.count))
        )
        commonest = np.bincount(labels[labels != NO_SUM], minlength=1).argmax()
        return np.where(labels == NO_SUM, commonest, labels)

    @cached_property
    def _pulled(self) -> Array:
        """The logs' coefficients in the sum of all the model's scalars, and in three random combinations of them."""
        rng, starts = np.random.default_rng(3), self.logs.starts
        spans = {id(node): slice(*starts[index : index + 2]) for index, node in enumerate(self.logs.nodes)}
        pulled = np.zeros((4, starts[-1]))
        for affine in self._expressions:
            if any(key in spans for key in affine.inputs):
                real, imaginary = rng.uniform(1, 2, (2, 4, *affine.root.shape))
                W = real + 1j * imaginary if affine.root.is_complex() else real
                W[0] = 1
                for key, part in affine.pull_back(W).items():
                    if key in spans:
                        pulled[:, spans[key]] += part.real.reshape(4, -1)
        return pulled

    @cached_property
    def _labels_by_group(self) -> tuple[Array, Array]:
        """The least and the largest label of each group's logs; equal labels mean coefficients in one proportion."""
        counts = np.flatnonzero(self._pulled[1])
        labels = np.zeros(len(counts), int)
        for other in self._pulled[2:, counts]:
            angles = np.arctan2(other, self._pulled[1, counts])
            order = np.lexsort((angles, labels))
            is_new = (np.diff(labels[order]) != 0) | (np.diff(angles[order]) > SAME_ANGLE)
            labels[order] = np.append(0, is_new.cumsum())[: len(order)]
        least, most = np.full(self.count, len(self.of_log)), np.full(self.count, NO_SUM)
        np.minimum.at(least, self.of_log[counts], labels)
        np.maximum.at(most, self.of_log[counts], labels)
        return least, most

    def _require_nested(self) -> None:
        """In order of size, each log of a group must have all the users of the one before, with the same channels."""
        logs = self.logs
        sizes, lengths = np.bincount(logs.log, minlength=len(logs.kind)), np.bincount(self.of_log, minlength=self.count)
        order = np.lexsort((sizes, self.of_log))
        ends = lengths.cumsum()[self.of_log]
        largest, larger = order[ends - 1], ends - np.argsort(order)  # each log counts among those larger than it
        H = self.H[logs.block]
        phases = np.exp(1j * np.angle(np.einsum("nat,nat->n", logs.H, H.conj())))
        error = np.abs(logs.H - H * phases[:, None, None]).max(axis=(1, 2))
        is_atom = logs.kind == RATE_ATOM
        require(np.all(error <= MATCH_TOL * np.abs(H).max(axis=(1, 2))))
        require(np.all(larger[logs.log] <= np.bincount(logs.block)[logs.block]))
        require(np.all((is_atom == is_atom[largest]) & (logs.tx == logs.tx[largest])))
        self.is_one_rate[self.of_log[sizes != sizes[largest]]] = False
        least, most = self._labels_by_group
        require(np.all(self.is_one_rate | (least >= most)))  # those of a weighted rate appear only in one sum

    def _place_silent_blocks(self, rows: ModelRows) -> None:
        """Each joins a group in its narrowest row. Failing that, it joins a log_det that has no channels at all.

        A block that the rest uses apart from all that are heard keeps a group of its own.
        """
        is_heard = ~self.is_silent[rows.block_indices]
        group_of_row = np.full(len(rows.bounds), -1)
        group_of_row[rows.rows[is_heard]] = self.of_block[rows.block_indices[is_heard]]
        links = np.flatnonzero(~is_heard & (group_of_row[rows.rows] >= 0))
        links = links[np.argsort(rows.widths[rows.rows[links]], kind="stable")]
        blocks, firsts = np.unique(rows.block_indices[links], return_index=True)
        placed = self.of_block.copy()
        is_empty = (self.logs.kind == LOG_DET) & (np.bincount(self.logs.log, minlength=len(self.of_log)) == 0)
        if is_empty.any():
            placed[self.is_silent] = self.of_log[np.argmax(is_empty)]
        is_apart = np.zeros(len(placed), bool)
        is_apart[rows.block_indices[(group_of_row[rows.rows] < 0) & ~rows.is_limit[rows.rows]]] = True
        placed[blocks] = np.where(is_apart[blocks], placed[blocks], group_of_row[rows.rows[links[firsts]]])
        self.of_block = placed


def linked(left_count: int, right_count: int, left: Array, right: Array) -> tuple[int, Array, Array]:
    """The connected parts of a bipartite graph with these edges: their number, and each left and right node's."""
    if left_count == 1 and len(right) == right_count:
        return 1, np.zeros(1, int), np.zeros(right_count, int)
    size = left_count + right_count
    edges = scipy.sparse.csr_array((np.ones(len(left)), (left, left_count + right)), (size, size))
    count, labels = connected_components(edges, directed=False)
    return count, labels[:left_count], labels[left_count:]
