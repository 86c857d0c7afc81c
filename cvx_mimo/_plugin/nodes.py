"""How the nodes of an expression are named and walked."""

from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin import compat

Values: TypeAlias = Mapping[int, Any]
"""Something for each of some nodes, by the node's key."""

LOGARITHMS = (cp.log_det, cp.log, cp.log1p)

ADDITIVE = {compat.AFFINE_ATOMS[name] for name in ("AddExpression", "Hstack", "Vstack", "Concatenate")}
"""Nodes that are linear in all their arguments together. Other affine ones are linear in one, given the rest."""

SIGN_CHANGES = {compat.AFFINE_ATOMS[name] for name in ("NegExpression", "conj", "real", "imag")}


class _ByType(dict[type, bool]):
    """Remembers a test for each class, since `isinstance` is slow on CVXPY's abstract ones."""

    def __init__(self, test: Callable[[type], bool]) -> None:
        self._test = test

    def __missing__(self, kind: type) -> bool:
        self[kind] = self._test(kind)
        return self[kind]


IS_VARIABLE = _ByType(lambda kind: issubclass(kind, cp.Variable))
IS_CONSTANT = _ByType(lambda kind: issubclass(kind, cp.Constant | cp.Parameter))
IS_AFFINE = _ByType(compat.is_affine_kind)
IS_OPAQUE = _ByType(lambda kind: compat.is_opaque_kind(kind) and not (IS_VARIABLE[kind] or IS_CONSTANT[kind]))


def key_of(node: Any) -> int:
    """A variable is known by CVXPY's id, which its copies share, and any other node by Python's. They never clash."""
    return -1 - node.id if IS_VARIABLE[type(node)] else id(node)


def bottom_up(root: Any, done: Container[int]) -> Iterator[tuple[int, Any, list[int]]]:
    """Each node that is not `done`, after its arguments, with its key and theirs. The caller marks it as done.

    A sum that was built in a loop is too deep for recursion. Nothing looks inside an opaque node.
    """
    pending: list[tuple[int, Any, list[int] | None]] = [(key_of(root), root, None)]
    while pending:
        key, node, keys = pending.pop()
        if key in done:
            continue
        if keys is not None:
            yield key, node, keys
        elif IS_OPAQUE[type(node)] or not node.args:
            yield key, node, []
        else:
            arguments = [(key_of(arg), arg, None) for arg in node.args]
            pending.append((key, node, [each[0] for each in arguments]))
            pending += reversed(arguments)


def dense(value: Any) -> Array:
    if type(value) is np.ndarray:
        return value
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def has_attribute(variable: cp.Variable, name: str) -> bool:
    """Some attributes hold arrays or lists of places."""
    return variable.attributes[name] is not False and variable.attributes[name] is not None


def nodes_inside(root: Any) -> Iterator[Any]:
    """Every node under an expression, a constraint or a problem, once."""
    pending, seen = [root], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, list):
                pending += node
            else:
                yield node
                pending += [*node.args, node.f] if isinstance(node, compat.PERSPECTIVE) else node.args


def index_key(node: Any) -> tuple[slice, ...]:
    """The slices that an `index` node takes. CVXPY writes "down to the start" as a stop of −1."""
    return tuple(slice(s.start, None if s.stop is None or s.stop < 0 else s.stop, s.step) for s in node.key)


def bare_variable(expression: cp.Expression) -> cp.Variable | None:
    """The variable, if `expression` is one with nothing but zeros added, as in ``Q >> 0``."""
    found = None
    for node in expression.args if type(expression) is compat.AFFINE_ATOMS["AddExpression"] else [expression]:
        if found is None and type(node) is cp.Variable:
            found = node
            continue
        while type(node).__name__ in ("NegExpression", "Promote"):
            node = node.args[0]
        if (
            type(node) is not cp.Constant
            or type(node.value) not in (np.ndarray, np.float64)
            or np.count_nonzero(node.value)
        ):
            return None
    return found if found is not None and found.shape == expression.shape else None
