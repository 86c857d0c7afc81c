"""A variable's entries as columns of the program, and their way back."""

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.hermitian import triangle_layout
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.compile.rows import Rows
from cvx_mimo._plugin.nodes import has_attribute

SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")
DIAGONALS = [0.5 + 0.5j, 0.5 - 0.5j]  # of the complex plane


def map_of_variable(variable: cp.Variable, rows: Rows) -> LinearMap:
    """With new columns for just the entries that its attributes leave free."""
    has, shape = variable.attributes, variable.shape
    is_symmetric = has["symmetric"] or has["PSD"] or has["NSD"]
    if has["hermitian"] or (is_symmetric and has["complex"]):
        return hermitian_unknowns(rows, shape, is_complex=True)
    if is_symmetric:
        return hermitian_unknowns(rows, shape, is_complex=False)

    is_free = np.ones(shape, bool)
    if has["diag"]:
        is_free &= np.eye(shape[-1], dtype=bool)
    if variable.sparse_idx is not None:
        is_free = np.zeros(shape, bool)
        is_free[variable.sparse_idx] = True
    entries = np.flatnonzero(is_free)
    # A column for an imaginary part alone could have nothing but rounding errors for coefficients, and exploit them.
    units = DIAGONALS if has["complex"] else [1j] if has["imag"] else [1.0]
    columns = rows.new_columns(len(units) * len(entries))
    return LinearMap(np.tile(entries, len(units)), columns, np.repeat(units, len(entries)), np.zeros(shape))


def hermitian_unknowns(rows: Rows, shape: tuple[int, ...], *, is_complex: bool) -> LinearMap:
    """The columns are the coordinates that `pack` gives, up to a factor, so that ``Q ⪰ 0`` owns them."""
    side, count = shape[-1], int(np.prod(shape[:-2]))
    if not is_complex:
        columns = rows.new_columns(count * side * (side + 1) // 2).reshape(count, -1)
        return LinearMap.of_columns(columns[:, triangle_layout(side)[0]].reshape(shape))
    columns = rows.new_columns(count * side * side).reshape(shape)
    both = np.stack([columns, columns.swapaxes(-1, -2)], axis=-1).ravel()
    values = np.tile(DIAGONALS, columns.size)
    return LinearMap(np.arange(columns.size).repeat(2), both, values, np.zeros(shape))


def whole_columns(variable: cp.Variable, own: LinearMap) -> list[tuple[Array, bool]]:
    """Those that must be integers, each with whether they are boolean."""
    if not (has_attribute(variable, "boolean") or has_attribute(variable, "integer")):
        return []
    by_columns = own.numbered.ravel(order="F")
    entries = compat.whole_entries(variable).items()
    return [(own.columns[np.isin(own.entries, by_columns[at])], name == "boolean") for name, at in entries]


def write_variable(variable: cp.Variable, value: Array) -> None:
    """Within its signs and bounds exactly, as CVXPY leaves a variable."""
    if any(has_attribute(variable, name) for name in SIGNS) and not variable.attributes["diag"]:
        value = _within_bounds(variable, value)
    variable.save_value(scipy.sparse.dia_array(value) if variable.attributes["diag"] else value)


def _within_bounds(variable: cp.Variable, value: Array) -> Array:
    """The nearest value with the variable's signs, and within any bounds that are arrays."""
    has = variable.attributes
    lower, upper = 0 if has["nonneg"] or has["pos"] else -np.inf, 0 if has["nonpos"] or has["neg"] else np.inf
    value = np.clip(value, lower, upper)
    if has["bounds"] is not None and all(isinstance(bound, np.ndarray | float | int) for bound in variable.bounds):
        value = np.clip(value, *variable.bounds)
    return np.asarray(value)
