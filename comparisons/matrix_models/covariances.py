"""Transmit covariances, and the powers that they deliver."""

import cvxpy as cp
import numpy as np
from larger_models.quantity import Quantity
from reference import dagger


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def hermitian_part(X):
    return (X + X.H) / 2


def total(quantities):
    return sum(quantities[1:], quantities[0])


def definite(model, side):
    """A well-conditioned matrix of trace 1."""
    root = model.contraction(side, side)
    matrix = root @ dagger(root) + 0.3 * np.eye(side)
    return (matrix + dagger(matrix)) / (2 * np.trace(matrix).real)


def correlation(model, side):
    """Of paths within a narrow angle. Its largest eigenvalue is 1, and its smallest mostly 1e-10 or less."""
    centre, spread = model.rng.uniform(-1, 1), model.decades(-0.5, 0.5) * 10 ** (-4 / max(side - 1, 1))
    angles = centre + spread * np.linspace(-1, 1, 40)
    phases = np.outer(np.arange(side), np.sin(angles)) * (np.pi if model.is_complex else 1)
    paths = np.exp(1j * phases) if model.is_complex else np.cos(phases)
    matrix = paths @ dagger(paths)
    return (matrix + dagger(matrix)) / (2 * np.linalg.norm(matrix, 2))


class Covariance:
    """The subject's variable is ``unit · D X D``, where X is the twin's and D holds `scales`, one for each antenna.

    With `has_skew` the variable is not declared Hermitian, so that ``>> 0`` holds only its Hermitian part.
    """

    def __init__(self, model, anchor, unit, scales=1.0, has_skew=False):
        self.model, self.anchor, self.unit, self.side = model, anchor, unit, len(anchor)
        self.scales = scales * np.ones(self.side)
        units = unit if np.all(scales == 1) else unit * np.outer(scales, scales)
        is_declared = not (has_skew or model.is_complex) and model.chance(0.5)
        if has_skew:
            self.variable = model.variable(anchor, units, complex=model.is_complex)
        else:
            self.variable = model.hermitian_variable(anchor, units, **({"PSD": True} if is_declared else {}))
        self.matrix = self.variable.apply(hermitian_part) if has_skew else self.variable
        model.twin_rows.append(self.matrix.twin >> 0)
        if not is_declared:
            model.state(self.variable.stated >> 0)

    def power(self, A=None):
        """``tr(A X)`` for a Hermitian A, by default the identity."""
        A = np.eye(self.side) if A is None else A
        X, stated_A = self.variable.stated, A / np.outer(self.scales, self.scales)
        if np.array_equal(stated_A, np.eye(self.side)):
            stated = cp.trace(X)
        else:
            stated = cp.trace(stated_A @ X) if self.model.chance(0.7) else cp.sum(cp.multiply(stated_A.conj(), X))
        return Quantity(real(stated), real(cp.sum(cp.multiply(A.conj(), self.variable.twin))), self.unit)

    def antenna_powers(self):
        diagonal = self.variable.apply(lambda X: real(cp.diag(X) if self.side > 1 else X[0]))
        return Quantity(diagonal.stated, diagonal.twin, self.unit * self.scales**2)


class Powers:
    """A diagonal covariance, which the subject holds as a vector."""

    def __init__(self, model, anchor, unit, scales=1.0):
        self.unit, self.side, self.scales = unit, len(anchor), scales * np.ones(len(anchor))
        self.anchor = np.diag(np.diag(anchor).real)
        self.variable = model.nonneg_variable(np.diag(self.anchor), unit * self.scales**2)

    def power(self, A=None):
        weights = np.ones(self.side) if A is None else np.diag(A).real
        return Quantity(weights / self.scales**2 @ self.variable.stated, weights @ self.variable.twin, self.unit)

    def antenna_powers(self):
        return self.variable
