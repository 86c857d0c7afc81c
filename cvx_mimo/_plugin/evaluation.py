"""The user's own expressions at a point, by CVXPY's arithmetic and with the Parameters' present values.

Nothing is kept from one `Evaluation` to the next, and nothing is read through the recogniser or the compiler.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array, finite, herm, hermitian_part
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.nodes import (
    ADDITIVE,
    IS_AFFINE,
    IS_CONSTANT,
    IS_OPAQUE,
    IS_VARIABLE,
    SIGN_CHANGES,
    Values,
    bottom_up,
    dense,
    key_of,
)
from cvx_mimo._plugin.parameters import value_of

NUDGE = 1e-6  # for a finite difference: far above rounding error, and far below any curvature that matters

ROUNDING_SHARE = 1e-7
"""An atom's size holds this share of its arguments' constants too, so that 1e-7 of that size covers their rounding."""

MOST_CANCELLATION = 1e9  # inside a log_det: more would excuse an error in its leading digits

DOMAIN_SLACK = 1e-8  # of an argument's terms: a solver may leave it this far outside its atom's domain


class Evaluation:
    """At the variables' current values, with the nodes in `given` at those values instead.

    A variable counts as no smaller than its entry in `least_sizes`.
    """

    def __init__(self, given: Values | None = None, least_sizes: Values | None = None) -> None:
        self._least_sizes = least_sizes or {}
        self._values: dict[int, Any] = dict(given or {})
        self._sizes: dict[int, Any] = {key: np.abs(value) for key, value in self._values.items()}

    @property
    def variable_keys(self) -> set[int]:
        """Of all that have been met."""
        return {key for key in self._values if key < 0}

    def value(self, root: Any) -> Array:
        """NaN or infinite outside an atom's domain."""
        values = self._values
        if key_of(root) in values:
            return dense(values[key_of(root)])
        with np.errstate(all="ignore"):
            for key, node, keys in bottom_up(root, values):
                if not keys:
                    values[key] = leaf_value(node)
                    continue
                values[key] = numeric(node, [values[each] for each in keys])
                if not IS_AFFINE[type(node)] and not np.isfinite(values[key]).all():
                    values[key] = self._just_inside(node, values[key])
        return dense(values[key_of(root)])

    def size(self, root: Any) -> Array:
        """For each entry, about how much it changes if each variable changes by its own size.

        That is what an error in the value is relative to. It depends on the point, and not on any choice of units.
        """
        self.value(root)
        values, sizes = self._values, self._sizes
        with np.errstate(all="ignore"):
            for key, node, keys in bottom_up(root, sizes):
                own = [sizes[each] for each in keys]
                if not keys:
                    is_constant = IS_CONSTANT[type(node)]
                    sizes[key] = None if is_constant else np.maximum(np.abs(values[key]), self._least_sizes.get(key, 0))
                elif all(size is None for size in own):
                    sizes[key] = None
                elif type(node) in SIGN_CHANGES:
                    sizes[key] = own[0]
                elif _is_linear(node, own):
                    sizes[key] = _linear_part(node, own, [values[each] for each in keys], unsigned=True)
                else:
                    sizes[key] = _size_of_atom(node, values[key], [values[each] for each in keys], own)
        size = sizes[key_of(root)]
        return np.zeros(root.shape) if size is None else size

    def terms(self, root: Any) -> Array:
        """The `size`, with the constant term too."""
        return self.size(root) + finite(np.abs(self.value(root)))

    def change(self, root: Any, changes: dict[int, Any]) -> Array:
        """What these `changes` of some nodes add to `root`. It is NaN if that is not linear in them.

        The changes of the nodes in between are added to `changes`, with None for zero.
        """
        self.value(root)
        for key, node, keys in bottom_up(root, changes):
            own = [changes[each] for each in keys]
            if IS_OPAQUE[type(node)]:
                own = [changes.get(key_of(variable)) for variable in node.variables()]
            if all(change is None for change in own):
                changes[key] = None
            elif keys and _is_linear(node, own) and self._has_constant_factors(node, own):
                changes[key] = _linear_part(node, own, [self._values[each] for each in keys], unsigned=False)
            else:
                changes[key] = np.full(node.shape, np.nan)
        change = changes[key_of(root)]
        return np.zeros(root.shape) if change is None else change

    def _has_constant_factors(self, node: Any, changes: Sequence[Any]) -> bool:
        others = (arg for arg, change in zip(node.args, changes, strict=True) if change is None)
        return type(node) in ADDITIVE or all(IS_CONSTANT[type(arg)] or not arg.variables() for arg in others)

    def _just_inside(self, node: Any, value: Array) -> Array:
        """With the entries that are not finite taken from a point just beside."""
        moved = [self.value(arg) + DOMAIN_SLACK * self.size(arg) for arg in node.args]
        is_entrywise = all(np.shape(each) in (node.shape, ()) for each in moved)
        is_undefined = np.isnan(value) | (np.isinf(value) & (type(node) in compat.ENTROPIES))
        return np.where(is_undefined, numeric(node, moved), value) if is_entrywise else value


def leaf_value(node: Any) -> Any:
    """A sparse constant stays sparse."""
    if IS_VARIABLE[type(node)]:
        return dense(compat.value_of_variable(node))
    value = node.value if type(node) is cp.Constant else value_of(node)
    return value if type(value) is np.ndarray or scipy.sparse.issparse(value) else np.asarray(value)


def numeric(node: Any, values: list[Any]) -> Array:
    """CVXPY's own value of an atom, but for the few that it gets wrong."""
    if 0 in node.shape:
        return np.zeros(node.shape)
    if type(node) is not compat.AFFINE_ATOMS["MulExpression"]:
        values = [dense(value) for value in values]
    try:
        value = dense(CORRECTED[type(node)](*values) if type(node) in CORRECTED else node.numeric(values))
    except (ValueError, np.linalg.LinAlgError):
        return np.full(node.shape, np.nan)
    return value if value.shape == node.shape else value.reshape(node.shape)


def definite_inverse(S: Array) -> Array:
    """Of the Hermitian part, which has a finite log_det."""
    root = np.linalg.inv(np.linalg.cholesky(hermitian_part(S)))
    return herm(root) @ root


def _log_det(S: Array) -> Array:
    return 2 * np.log(np.linalg.cholesky(hermitian_part(S)).diagonal().real).sum()


def _matrix_frac(X: Array, P: Array) -> Array:
    return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(hermitian_part(P)), X)) ** 2


def _quad_form(x: Array, P: Array) -> Array:
    return np.vdot(x, P @ x).real


CORRECTED: dict[type, Any] = {
    cp.log_det: _log_det,
    cp.tr_inv: lambda P: _matrix_frac(np.eye(len(P)), P),
    cp.atoms.MatrixFrac: _matrix_frac,
    cp.atoms.QuadForm: _quad_form,
    cp.lambda_max: lambda S: np.linalg.eigvalsh(hermitian_part(S))[..., -1],
}
"""CVXPY drops imaginary parts in some of these, and gives up on others if rounding has spoilt their symmetry."""


def _is_linear(node: Any, varying: Sequence[Any]) -> bool:
    """In the arguments that are not None."""
    if type(node) in ADDITIVE:
        return True
    is_divisor = type(node) is compat.AFFINE_ATOMS["DivExpression"] and varying[1] is not None
    return IS_AFFINE[type(node)] and not is_divisor and sum(each is not None for each in varying) == 1


def _linear_part(node: Any, varying: Sequence[Any], values: Sequence[Any], *, unsigned: bool) -> Array:
    """`node` at the arguments that are not None. A constant counts as zero in a sum, and as itself in a product."""
    if type(node) in ADDITIVE:
        constants = [np.zeros(arg.shape) if own is None else None for arg, own in zip(node.args, varying, strict=True)]
    else:
        constants = [abs(value) if unsigned else value for value in values]
    return numeric(node, [constant if own is None else own for own, constant in zip(varying, constants, strict=True)])


def _size_of_atom(node: Any, value: Array, values: list[Any], sizes: Sequence[Any]) -> Array:
    """``log(x)`` near 1 and ``abs(x - y)`` near 0 are small, but as uncertain as their arguments."""
    size = finite(np.abs(value))
    if type(node) is cp.log_det:
        if not np.isfinite(value):
            return size
        # Its entries may be huge and cancel, but no common factor moves it by more than its side.
        by_entries, side = float((np.abs(definite_inverse(values[0])) * sizes[0]).sum()), len(values[0])
        return size + min(by_entries, side) + ROUNDING_SHARE * (min(by_entries, MOST_CANCELLATION) + side)
    if type(node) is cp.rel_entr and all(own is not None for own in sizes):
        # A bandwidth is in both arguments, and cancels: no common factor moves the rate by more than its own value.
        sizes = [own - np.minimum(*sizes) for own in sizes]
    for slot, own in enumerate(sizes):
        if own is not None:
            step = NUDGE * (own + ROUNDING_SHARE * np.abs(values[slot]))
            nudged = ([*values[:slot], values[slot] + sign * step, *values[slot + 1 :]] for sign in (1, -1))
            size = size + np.maximum(*(finite(np.abs(numeric(node, each) - value)) for each in nudged)) / NUDGE
    return size
