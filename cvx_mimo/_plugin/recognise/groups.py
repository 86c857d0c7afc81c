"""Gathers the log_dets that share users into one rate.

With the users in order of falling weight, ``Σ w_k R_k = Σ (w_k − w_{k+1}) log det(I + Σ_{j≤k} H_jᴴ Q_j H_j)``. So a sum
of nested log_dets is a weighted rate, in which a user's weight is the sum of the coefficients of those that hold it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._plugin.errors import NotConvexError, StructureError, quote
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.log_dets import LogDet
from cvx_mimo._plugin.recognise.terms import Output
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL
from cvx_mimo._plugin.recognise.uplink import Uplink


class Group(NamedTuple):
    """One rate and its users, before its budget is known. Other fields are as in `LogDet` and `Term`.

    Attributes:
        coefficients: What the rate gains from a unit of each of its log_dets.
    """

    kind: str
    block_indices: Array
    H: Array
    conjugated: Array
    outputs: dict[int, Output]
    coefficients: dict[LogDet, float]
    weights: Array | None = None


def group_log_dets(uplink: Uplink, expressions: list[Affine]) -> list[Group]:
    """A group for each set of log_dets that shared users connect. `expressions` are all that may hold a log_det."""
    groups = []
    for log_dets in _connected_sets(uplink.log_dets, len(uplink.blocks.sides)):
        chain = sorted(log_dets, key=lambda log_det: len(log_det.block_indices))
        _require_nested(chain)
        groups.append(_plain_group(chain) if _is_one_rate(chain) else _weighted_group(chain, expressions))
    return groups


def _connected_sets(log_dets: list[LogDet], block_count: int) -> list[list[LogDet]]:
    if len(log_dets) <= 1:
        return [[log_det] for log_det in log_dets]
    columns = np.concatenate([log_det.block_indices for log_det in log_dets])
    row_starts = np.cumsum([0] + [len(log_det.block_indices) for log_det in log_dets])
    incidence = scipy.sparse.csr_array((np.ones(len(columns)), columns, row_starts), (len(log_dets), block_count))
    count, labels = connected_components(incidence @ incidence.T)
    sets: list[list[LogDet]] = [[] for _ in range(count)]
    for log_det, label in zip(log_dets, labels, strict=True):
        sets[label].append(log_det)
    return sets


def _require_nested(chain: list[LogDet]) -> None:
    for smaller, larger in pairwise(chain):
        if not _is_nested(smaller, larger):
            raise StructureError(
                f"{quote(smaller.node)} and {quote(larger.node)} share a covariance but are not one weighted rate, "
                "in which each log_det adds users to the one before; give each channel its own variables"
            )


def _is_nested(smaller: LogDet, larger: LogDet) -> bool:
    """Whether `larger` has all the users of `smaller`, with the same channels up to a phase each."""
    if smaller.one_sided or smaller.H.shape[2] != larger.H.shape[2]:
        return False
    if not np.isin(smaller.block_indices, larger.block_indices).all():
        return False
    common = larger.block_indices.searchsorted(smaller.block_indices)
    H = larger.H[common]
    overlaps = np.einsum("kaa->k", smaller.H @ herm(H))
    phases = np.exp(1j * np.angle(overlaps))
    error = np.abs(smaller.H - H * phases[:, None, None]).max(axis=(1, 2))
    same_channels = error <= MATCH_TOL * np.abs(H).max(axis=(1, 2))
    return bool(same_channels.all() and np.array_equal(smaller.conjugated, larger.conjugated[common]))


def _is_one_rate(chain: list[LogDet]) -> bool:
    """Whether nested log_dets all state the same rate, so that each may appear anywhere."""
    if len(chain) == 1:
        return True
    same_users = len(chain[0].block_indices) == len(chain[-1].block_indices)
    # A hypograph's dual needs the coefficient of its own log_det, which only a weighted sum gives.
    return same_users and all(log_det.hypograph is None for log_det in chain)


def _plain_group(chain: list[LogDet]) -> Group:
    largest = chain[-1]
    outputs = {id(log_det.node): Output(float(log_det.multiplicity), log_det.offset) for log_det in chain}
    coefficients = {log_det: 1 / log_det.multiplicity for log_det in chain}
    return Group("log_det", largest.block_indices, largest.H, largest.conjugated, outputs, coefficients)


def _weighted_group(chain: list[LogDet], expressions: list[Affine]) -> Group:
    largest = chain[-1]
    coefficients = _coefficients_in_sum(chain, expressions)
    weights = np.zeros(len(largest.block_indices))
    for log_det, coefficient in coefficients.items():
        users = largest.block_indices.searchsorted(log_det.block_indices)
        weights[users] += coefficient * log_det.multiplicity

    # The model sees only the sum, so one node can stand for the whole rate while the others keep their offsets.
    outputs = {id(log_det.node): Output(0.0, log_det.offset) for log_det in chain}
    heaviest = max(chain, key=lambda log_det: coefficients[log_det])
    outputs[id(heaviest.node)] = Output(1 / (coefficients[heaviest] or 1), heaviest.offset)
    return Group(
        "weighted log_dets", largest.block_indices, largest.H, largest.conjugated, outputs, coefficients, weights
    )


def _coefficients_in_sum(chain: list[LogDet], expressions: list[Affine]) -> dict[LogDet, float]:
    """The size of each log_det's coefficient in the one scalar expression that may hold them."""
    keys = [id(log_det.node) for log_det in chain]
    holders = [affine for affine in expressions if any(key in affine.inputs for key in keys)]
    if len({id(affine.root) for affine in holders}) > 1 or holders[0].root.size > 1:
        raise StructureError(
            f"{quote(chain[0].node)} and {quote(chain[-1].node)} share covariances, so they may appear only together, "
            "in one weighted sum, once; bound a new variable by that sum, and use the variable"
        )
    gradient = holders[0].pull_back(np.ones((1, *holders[0].root.shape)))
    coefficients = np.array([gradient[key].real.item() for key in keys])
    if coefficients.min() < 0 < coefficients.max():
        raise NotConvexError("a difference of log_dets is not concave; order the users by falling weight")
    return dict(zip(chain, np.abs(coefficients), strict=True))
