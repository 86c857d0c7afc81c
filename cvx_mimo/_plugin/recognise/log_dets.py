"""Reads the channels and the noise out of a log_det, however its argument is written.

If the argument is ``N + Φ(Q)`` with ``Φ(Q) = Σ H_kᴴ Q_k H_k``, then weights W on it pull back to
``H_k W H_kᴴ`` on block k. A few chosen W give every H_k, and one random W tests each of them.
"""

from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part, inner
from cvx_mimo._core.hermitian import embedded
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.blocks import Blocks, fold
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.layout import CHUNK_ENTRIES
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL, same


class Hypograph(NamedTuple):
    """``log_det(variable)``, with a constraint that ``statement.affine = slope · (argument − variable)``."""

    variable: cp.Variable
    statement: StandardConstraint


class LogDet:
    """A log_det, as ``copies · log det(I + Σ H_kᴴ Q_k H_k) + offset`` over the blocks in `heard`."""

    def __init__(self, node: cp.log_det, affine: Affine, hypograph: Hypograph | None, blocks: Blocks) -> None:
        self.node, self.affine, self.hypograph, self._blocks = node, affine, hypograph, blocks
        self._rng = np.random.default_rng(1)
        layout = blocks.layout
        self.slope = 1.0 if hypograph is None else self._hypograph_slope(hypograph)
        noise = hermitian_part(affine.offset) / self.slope
        sample = hermitian_part(affine.at(layout.split(layout.test_point, affine.inputs), offset=False)) / self.slope
        if not (np.isfinite(noise).all() and np.isfinite(sample).all()):
            raise ValueError(f"the channels and the noise in {quote(node)} must be finite")
        self.copies = 2 if fold(noise)[1] and fold(sample)[1] else 1
        if self.copies == 2:
            noise, sample = fold(noise)[0], fold(sample)[0]

        levels, axes = np.linalg.eigh(noise)
        if not levels[0] > 1e-14 * levels[-1]:
            raise StructureError(
                f"the constant term in {quote(node)} is not positive definite; "
                "write `np.eye(n) + ...`, since `1 + ...` adds 1 to every entry"
            )
        self.offset = self.copies * float(np.log(levels).sum())
        self.one_sided = False
        self.is_real = self.copies == 1 and not affine.root.is_complex()
        H = self._fit(len(noise))
        Q = blocks.read(layout.test_point)[self.heard]
        Q = np.where(self.conjugated[:, None, None], Q.conj(), Q)
        self.one_sided &= same(np.full(len(levels), levels[0]), levels)
        model = hermitian_part(Q[0] @ herm(H[0]) @ H[0]) if self.one_sided else (herm(H) @ Q @ H).sum(axis=0)
        if not same(model.real if self.is_real else model, sample):
            raise StructureError(f"the argument of {quote(node)} is not a constant plus a sum of `H.conj().T @ Q @ H`")
        self.H = H @ ((axes / np.sqrt(levels)) @ herm(axes))

    def settle_hypograph(self, x: Array, rate_price: float) -> None:
        """Sets the hypograph's variable to its bound when the covariance variables are x, and credits its dual."""
        if self.hypograph is not None:
            variable, statement = self.hypograph
            S = hermitian_part(self.affine.at(self._blocks.layout.split(x, self.affine.inputs))) / self.slope
            variable.save_value(S if variable.is_complex() else S.real)
            dual = rate_price / self.slope * np.linalg.inv(S) * (1 if statement.sense == ">>" else -1)
            statement.owed()[...] += dual if statement.owed().dtype.kind == "c" else dual.real

    def _hypograph_slope(self, hypograph: Hypograph) -> float:
        variable, statement = hypograph
        W = self._random_weight(variable.shape[0])
        W = W if self.affine.root.is_complex() else W.real
        pulled = self.affine.pull_back(W[None])[id(variable)][0]
        pulled = hermitian_part(pulled if variable.is_complex() else pulled.real)
        slope = -inner(W, pulled) / inner(W, W)
        layout = self._blocks.layout
        bound = self.affine.at(layout.split(layout.test_point, self.affine.inputs))
        can_be_met = statement.sense == ">>" or same(herm(bound), bound)
        if not (same(pulled, -slope * W) and (slope > 0 or (slope and statement.sense == "==")) and can_be_met):
            raise StructureError(
                f"{statement.name} does not just bound {quote(variable)} from above; "
                "write `X << np.eye(n) + ...`, with X Hermitian if the channels are complex"
            )
        return float(slope)

    def _random_weight(self, side: int) -> Array:
        return hermitian_part(self._rng.normal(size=(side, side, 2)) @ np.array([1, 1j]))

    def _pull(self, W: Array) -> Array:
        """Φ*(W) for a batch of W, on the blocks in `heard`. The first batch settles which those are."""
        W = embedded(W.astype(complex)) / 2 if self.copies == 2 else W
        gradients = self._blocks.layout.gradients(self.affine, W.reshape(len(W), -1) / self.slope)
        self._blocks.require_covered(gradients)
        rows, blocks, matrices = self._blocks.restrict(gradients)
        if not hasattr(self, "heard"):
            self.heard: Array = np.unique(blocks)
        heard = np.isin(blocks, self.heard)
        pulled = np.zeros((len(W), len(self.heard), *matrices.shape[1:]), complex)
        pulled[rows[heard], self.heard.searchsorted(blocks[heard])] = matrices[heard]
        return pulled

    def _fit(self, tx: int) -> Array:
        u, test = self._rng.normal(size=tx), self._random_weight(tx)
        test = test.real if self.is_real else test
        first, *others = np.array_split(np.eye(tx), min(tx, 1 + 2 * tx**3 // CHUNK_ENTRIES))
        pulled = self._pull(np.concatenate([[np.eye(tx), np.outer(u, u), test], _crossed(u, first)]))
        gram, square, tested = pulled[:3]

        # With a = H u, the weight u eᴴ + e uᴴ pulls back to a bᴴ + b aᴴ, where b = H e is a column of H.
        users, pivots = np.arange(len(square)), np.einsum("kaa->ka", square).real.argmax(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            a = square[users, :, pivots] / np.sqrt(np.abs(square[users, pivots, pivots]))[:, None]
            length = np.linalg.norm(a, axis=1, keepdims=True)
            a, columns = a / length, []
            for crossed in chain([pulled[3:]], (self._pull(_crossed(u, units)) for units in others)):
                even, odd = np.split(np.einsum("tkab,kb->tka", crossed, a), 2)
                overlap = np.einsum("ka,tka->tk", a.conj(), even - 1j * odd) / 2
                columns.append((even - overlap[..., None] * a) / length)
            H = np.concatenate(columns).transpose(1, 2, 0)
            H = H * np.sqrt(np.einsum("kaa->k", gram).real / (np.abs(H) ** 2).sum(axis=(1, 2)))[:, None, None]
            # If Φ holds the transpose of Q_k, what we found is H_k with the part along a mirrored.
            mirrored = (H - 2j * a[..., None] * np.einsum("ka,kat->kt", a.conj(), H).imag[:, None]).conj()

        is_real = self._blocks.is_real[self.heard]
        fits = _fits(H, test, tested, is_real)
        self.conjugated = ~fits & _fits(mirrored, test, tested.conj(), is_real)
        if (fits | self.conjugated).all():
            return np.where(fits[:, None, None], H, mirrored)
        if gram.shape == (1, tx, tx) and (root := self._one_sided_root(gram[0], test, tested[0])) is not None:
            self.one_sided = True
            return root[None]
        raise self._misfit(int(self.heard[np.argmin(fits | self.conjugated)]))

    def _one_sided_root(self, A: Array, test: Array, tested: Array) -> Array | None:
        """H for a lone ``Q @ A``. That differs from ``Hᴴ Q H``, but not at an optimum, where Q commutes with A."""
        levels, axes = np.linalg.eigh(A)
        want = hermitian_part(test @ A)
        if levels[0] < -1e-14 * levels[-1] or not same(
            want.real if self._blocks.is_real[self.heard[0]] else want, tested
        ):
            return None
        return (axes * np.sqrt(np.where(levels > 1e-14 * levels[-1], levels, 0))) @ herm(axes)

    def _misfit(self, block: int) -> StructureError:
        name = self._blocks.name(block)
        if self._blocks.is_real[block] and self._blocks.sides[block] > 1 and self.affine.root.is_complex():
            return real_covariance(name)
        return StructureError(
            f"{name} does not enter {quote(self.node)} as one term `H.conj().T @ Q @ H`; "
            "give each user its own variable, and add its term once, whole and with a positive sign"
        )


def real_covariance(name: Any) -> StructureError:
    return StructureError(
        f"the covariance {name} is real but the channels are complex, which is another problem; "
        "write `cp.Variable((n, n), hermitian=True)` and `Q >> 0`, since `PSD=True` makes a real variable"
    )


def _crossed(u: Array, units: Array) -> Array:
    """The two Hermitian parts of ``u eᴴ`` for each e in `units`."""
    outer = u[:, None] * units[:, None, :]
    return np.concatenate([outer + herm(outer), 1j * (outer - herm(outer))])


def _fits(H: Array, W: Array, pulled: Array, is_real: Array) -> Array:
    """For each block, to its own scale, whether W pulls back as it would through H."""
    want = H @ W @ herm(H)
    error = np.abs(np.where(is_real[:, None, None], want.real, want) - pulled).max(axis=(1, 2))
    return error <= MATCH_TOL * (np.abs(H) ** 2).sum(axis=(1, 2))
