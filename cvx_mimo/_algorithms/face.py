"""The face that a projected gradient step lands on, and Newton's step along it, for `general`.

Everything is written in the eigenvectors of ``Q + stride · G``. There the projection acts entry by entry:
it passes a share ω of each change, 1 between streams that are on and 0 between those that are off.
"""

import numpy as np

from cvx_mimo._inputs.numbers import Array, herm, hermitian_part
from cvx_mimo._model.certificate import spend_greedily
from cvx_mimo._model.projection import capped_powers
from cvx_mimo._model.rate import Rate, inner, root, traces

# These were tuned by trial, and change only the speed.
DAMPING = 0.3
MAX_PRODUCTS = 250


class Face:
    def __init__(self, Q: Array, rate: Rate, caps: Array, caution: float) -> None:
        G, identity, self.shape = rate.gradient, np.eye(Q.shape[-1]), Q.shape
        slopes = np.linalg.eigvalsh(G)[..., -1].max(axis=0)
        most, marginal = spend_greedily(slopes, 1.0, caps)
        self.gap = max(1 - inner(G, Q) / most, 1e-14)

        # Each user has a stride of its own: caps can put prices decades apart, and weights, curvatures.
        prices = np.maximum(slopes, max(marginal, 1e-30 * slopes.max()))
        usual = prices**2 / np.where(rate.weights > 0, rate.weights, 1)
        tau = DAMPING * caution * self.gap * np.maximum(usual, prices / np.clip(caps, 1e-100, 1))
        streams = root(Q)
        lengths = np.linalg.norm(streams, axis=-1, keepdims=True)
        on = lengths > 1e-7 * lengths.max(axis=-2, keepdims=True)
        stiffest = rate.stiffness(herm(on * streams / np.where(on, lengths, 1))).max(axis=(0, 2, 3))
        stride = 1 / (np.maximum(usual, stiffest) + tau)
        G = G - prices[:, None, None] * identity
        values, U = np.linalg.eigh(Q + stride[:, None, None] * G)
        x, capped, spends_all = capped_powers(values, 1.0, caps, stride, prices - marginal, -marginal)

        self.users = users = np.flatnonzero((x > 0).any(axis=(0, 2)) | Q.any(axis=(0, 2, 3)))
        x, self.U, self.caps, stride = x[:, users], U[:, users], caps[users], stride[users, None, None]
        self.Q, powers = self._into(Q[:, users]), np.maximum(x, 0)
        self.gradient_step = powers[..., None] * identity - self.Q
        # The users under their caps share one multiplier, if the budget binds; each of the others has its own.
        self.group = np.where(capped[users], np.arange(1, len(users) + 1), 0)
        self.binding = np.arange(len(users) + 1) >= (not spends_all)

        high, low = np.maximum(x[..., None], x[..., None, :]), np.minimum(x[..., None], x[..., None, :])
        self.free, self.stride = high > 0, stride
        bend = np.divide(np.maximum(-low, 0), high, out=np.zeros_like(high), where=self.free)  # (1 − ω) / ω
        self.tau, self.cone = tau[users, None, None], bend / stride
        self.rate = Rate.at(rate.H[:, users], rate.weights[users], Q[:, users], all_levels=True)
        self.preconditioner = self.free / (self.rate.stiffness(self.U) + self.tau + self.cone)

    def newton_step(self, *, careful: bool) -> Array:
        """Improves on the gradient step by conjugate gradients. If `careful`, they stop at each bound and fix it."""

        def hessian(D: Array) -> Array:
            return self._into(self.rate.curvature(self.U @ D @ herm(self.U))) + self.tau * D

        step = self.gradient_step
        remainder, direction, size, target = step / self.stride - hessian(step), 0 * step, 0.0, -1.0
        for _ in range(MAX_PRODUCTS):
            remainder = self._balanced(hermitian_part(remainder))
            previous, size = size, inner(remainder, self.preconditioner * remainder)
            target = min(0.2, 10 * self.gap) ** 2 * size if target < 0 else target
            if not size > target:
                break
            direction = self.preconditioner * remainder + (size / previous if previous else 0) * direction
            product = hessian(direction) + self.cone * direction
            length = size / inner(direction, product)
            if careful and (room := self._stop_at_bound(step, direction, length)) < length:
                length, size = room, 0.0
            step, remainder = step + length * direction, remainder - length * product
        return step

    def retract(self, step: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a feasible point that agrees with ``Q + step`` to first order."""
        values, beams = np.linalg.eigh(self.Q + step)
        powers = np.where(values > 1e-15 * np.abs(values).max(axis=-1, keepdims=True), values, 0)
        spent = powers.sum(axis=(0, 2))
        wanted = np.minimum(np.where(self.group > 0, np.maximum(values.sum(axis=(0, 2)), 0), spent), self.caps)
        shared = (self.group == 0) & (wanted < self.caps)
        if self.binding[0] and wanted[shared].any():
            wanted[shared] *= max(1 - wanted[~shared].sum(), 0) / wanted[shared].sum()
        wanted = np.minimum(wanted, self.caps) / max(np.minimum(wanted, self.caps).sum(), 1)
        return powers * np.divide(wanted, spent, out=np.zeros_like(spent), where=spent > 0)[:, None], self.U @ beams

    def _into(self, A: Array) -> Array:
        return herm(self.U) @ A @ self.U

    def _balanced(self, remainder: Array) -> Array:
        """Takes each group's multiplier out, so that a preconditioned move keeps the group's power."""
        count = len(self.binding)
        excess = np.bincount(self.group, traces(self.preconditioner * remainder), count)
        weight = np.bincount(self.group, traces(self.preconditioner), count)
        multipliers = np.divide(excess, weight, out=np.zeros(count), where=self.binding & (weight > 0))
        return remainder - multipliers[self.group, None, None] * np.eye(remainder.shape[-1])

    def _stop_at_bound(self, step: Array, direction: Array, length: float) -> float:
        """Shortens a move that would empty a stream or pass a cap, and holds it there from now on.

        Between nearly identical users the Newton step is huge, and clipping it afterwards would ruin it.
        """
        point = self.Q + step
        emptying = -np.einsum("nkaa->nka", direction).real / np.maximum(np.einsum("nkaa->nka", point).real, 1e-100)
        filling = (self.group == 0) * traces(direction) / np.maximum(self.caps - traces(point), 1e-100)
        fastest = max(emptying.max(), filling.max())
        if fastest * length <= 1:
            return length
        tone, user, stream = np.nonzero(emptying == fastest)
        self.preconditioner[tone, user, stream, stream] = 0
        self.group = np.where(filling == fastest, np.arange(1, len(self.group) + 1), self.group)
        return float(1 / fastest)
