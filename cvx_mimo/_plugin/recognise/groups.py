"""Gathers the log_dets that share users. Nested ones in one sum are a weighted rate."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._plugin.errors import NotConvexError, StructureError, quote
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.log_dets import LogDet
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL
from cvx_mimo._plugin.recognise.uplink import Uplink


class Group(NamedTuple):
    kind: str
    blocks: Array
    H: Array
    conjugated: Array
    outputs: dict[int, tuple[float, float]]
    shares: dict[LogDet, float]
    """What the rate gains from a unit of each log_det."""
    weights: Array | None = None
    unit: float = 1.0


def group_signals(uplink: Uplink, sites: list[Affine]) -> list[Group]:
    signals, count = uplink.signals, len(uplink.blocks.sides)
    heard = np.concatenate([np.zeros(0, int), *(signal.heard for signal in signals)])
    starts = np.cumsum([0] + [len(signal.heard) for signal in signals])
    hears = scipy.sparse.csr_array((np.ones(len(heard)), heard, starts), (len(signals), count))
    groups, labels = connected_components(hears @ hears.T) if len(signals) > 1 else (len(signals), [0] * len(signals))
    members: list[list[LogDet]] = [[] for _ in range(groups)]
    for signal, label in zip(signals, labels, strict=True):
        members[label].append(signal)
    return [_group(sorted(group, key=lambda signal: len(signal.heard)), sites) for group in members]


def _group(signals: list[LogDet], sites: list[Affine]) -> Group:
    widest = signals[-1]
    for inner, outer in pairwise(signals):
        if not _nested(inner, outer):
            raise StructureError(
                f"{quote(inner.node)} and {quote(outer.node)} share a covariance but are not one weighted rate, "
                "in which each log_det adds users to the one before; give each channel its own variables"
            )
    if len(signals[0].heard) == len(widest.heard) and (len(signals) == 1 or not any(s.hypograph for s in signals)):
        outputs = {id(signal.node): (float(signal.copies), signal.offset) for signal in signals}
        shares = {signal: 1 / signal.copies for signal in signals}
        return Group("log_det", widest.heard, widest.H, widest.conjugated, outputs, shares)

    keys = [id(signal.node) for signal in signals]
    holders = [site for site in sites if any(key in site.inputs for key in keys)]
    if len({id(site.root) for site in holders}) > 1 or holders[0].root.size > 1:
        raise StructureError(
            f"{quote(signals[0].node)} and {quote(widest.node)} share covariances, so they may appear only together, "
            "in one weighted sum, once; bound a new variable by that sum, and use the variable"
        )
    pulled = holders[0].pull_back(np.ones((1, *holders[0].root.shape)))
    coefficients = np.array([pulled[key].real.item() for key in keys])
    if coefficients.min() < 0 < coefficients.max():
        raise NotConvexError("a difference of log_dets is not concave; order the users by falling weight")
    shares = dict(zip(signals, np.abs(coefficients), strict=True))
    weights = np.zeros(len(widest.heard))
    for signal, share in shares.items():
        weights[widest.heard.searchsorted(signal.heard)] += share * signal.copies
    # The whole weighted rate is shown through one of the nodes.
    carrier = max(signals, key=shares.__getitem__)
    outputs = {id(s.node): (1 / (shares[s] or 1) if s is carrier else 0.0, s.offset) for s in signals}
    return Group("weighted log_dets", widest.heard, widest.H, widest.conjugated, outputs, shares, weights)


def _nested(inner: LogDet, outer: LogDet) -> bool:
    """Whether `outer` hears all that `inner` does, through the same channels up to a phase."""
    if inner.one_sided or inner.H.shape[2] != outer.H.shape[2] or not np.isin(inner.heard, outer.heard).all():
        return False
    common = outer.heard.searchsorted(inner.heard)
    H = outer.H[common]
    overlap = np.einsum("kaa->k", inner.H @ herm(H))
    error = np.abs(inner.H - H * np.exp(1j * np.angle(overlap))[:, None, None]).max(axis=(1, 2))
    alike = (error <= MATCH_TOL * np.abs(H).max(axis=(1, 2))) & (inner.conjugated == outer.conjugated[common])
    return bool(alike.all())
