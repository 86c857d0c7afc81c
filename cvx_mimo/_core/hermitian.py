"""Hermitian matrices as real data."""

from functools import cache

import numpy as np

from cvx_mimo._core.arrays import Array


@cache
def hermitian_basis(size: int, is_complex: bool) -> Array:
    """Orthonormal Hermitian matrices, or symmetric ones; the diagonal units come first."""
    units = np.eye(size * size).reshape(size, size, size, size)
    upper = units[np.triu_indices(size, 1)] / np.sqrt(2)
    parts = [units[np.diag_indices(size)], upper + upper.swapaxes(1, 2)]
    return np.concatenate([*parts, 1j * (upper - upper.swapaxes(1, 2))] if is_complex else parts)


def embedded(A: Array) -> Array:
    """The real matrices ``[[Re, −Im], [Im, Re]]``, which have each eigenvalue of A twice. Real ones stay."""
    return np.block([[A.real, -A.imag], [A.imag, A.real]]) if np.iscomplexobj(A) else A
