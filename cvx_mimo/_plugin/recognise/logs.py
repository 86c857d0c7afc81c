"""Every rate of a model in one table: each log_det, each entry of a ``log`` or ``log1p``, and each ``prob.rate``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.recognise.blocks import Blocks
from cvx_mimo._plugin.recognise.inventory import WrittenLog
from cvx_mimo._plugin.recognise.log_dets import LogDet
from cvx_mimo._plugin.recognise.matching import ZERO_ENTRY, require

LOG_DET, LOG, RATE_ATOM = range(3)


class Logs(NamedTuple):
    """Log j is ``log det(I + Σ Hᴴ Q H) + offset``, summed over its *summands*.

    Attributes:
        nodes: They have a log for each entry, in turn.
        kind: For each log, `LOG_DET`, `LOG` or `RATE_ATOM`.
        log: For each summand, in rising order.
        H: ``(summands, side, tx)``, padded with zeros.
        weight: For each summand. It is 1 unless the log `has_weights`, as a weighted ``prob.rate`` does.
    """

    nodes: list[Any]
    kind: Array
    offset: Array
    tx: Array
    has_weights: Array
    log: Array
    block: Array
    H: Array
    weight: Array

    @classmethod
    def plain(cls, nodes: list[Any], kind: int, offset: Array, log: Array, block: Array, H: Array) -> "Logs":
        count = len(offset)
        by_log = np.full(count, kind), offset, np.full(count, H.shape[2]), np.zeros(count, bool)
        return cls(nodes, *by_log, log, block, H, np.ones(len(log)))

    @classmethod
    def joined(cls, parts: Sequence["Logs"], side: int) -> "Logs":
        if len(parts) == 1:
            return parts[0]._replace(H=_padded(parts[0].H, side, parts[0].H.shape[2]))
        none = np.zeros(0, int)
        parts = [cls.plain([], LOG, np.zeros(0), none, none, np.zeros((0, side, 1))), *parts]
        tx = max(part.H.shape[2] for part in parts)
        firsts = np.cumsum([0] + [len(part.kind) for part in parts[:-1]])
        parts = [
            part._replace(log=part.log + first, H=_padded(part.H, side, tx))
            for part, first in zip(parts, firsts, strict=True)
        ]
        nodes, *columns = zip(*parts, strict=True)
        return cls([node for own in nodes for node in own], *map(np.concatenate, columns))

    @property
    def starts(self) -> Array:
        """The first log of each node, and then the number of logs."""
        return np.cumsum([0] + [node.size for node in self.nodes])


def of_log_det(log: WrittenLog, blocks: Blocks) -> Logs:
    read = LogDet(log.argument, blocks)
    return Logs.plain([log.node], LOG_DET, np.array([read.offset]), 0 * read.block_indices, read.block_indices, read.H)


def of_rate_atom(node: Any, formulation: Formulation, block_indices: range) -> Logs:
    blocks, data = np.array(block_indices), formulation.data
    logs = Logs.plain([node], RATE_ATOM, np.zeros(1), 0 * blocks, blocks, data.H[0])
    return logs if data.weights is None else logs._replace(has_weights=np.ones(1, bool), weight=data.weights)


def of_scalar_logs(written: Sequence[WrittenLog], blocks: Blocks) -> Logs:
    """``log(c + Σ tr(M Q))`` is a rate at one antenna if c is positive, and each M is ``h hᴴ``."""
    noise = np.concatenate([np.ravel(argument.offset.real) + (type(node) is cp.log1p) for node, argument in written])
    require(np.all((noise > 0) & (noise < np.inf)))
    J = blocks.layout.jacobians([log.argument for log in written])
    require(np.isfinite(J.data).all() and blocks.hold_all_of(J))
    log, block, M = blocks.restrict(J)
    each, powers = np.arange(len(M)), np.einsum("naa->na", M).real
    pivots = np.abs(powers).argmax(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a matrix of another form may give NaN, which fits nothing
        h = M[each, :, pivots] / np.sqrt(powers[each, pivots])[:, None]
        error = np.abs(M - h[:, :, None] * h[:, None].conj()).max(axis=(1, 2))
    require(np.all(error <= ZERO_ENTRY * np.abs(powers).sum(axis=1)))
    nodes = [log.node for log in written]
    return Logs.plain(nodes, LOG, np.log(noise), log, block, (h / np.sqrt(noise[log, None]))[..., None])


def _padded(H: Array, side: int, tx: int) -> Array:
    return H if H.shape[1:] == (side, tx) else np.pad(H, [(0, 0), (0, side - H.shape[1]), (0, tx - H.shape[2])])
