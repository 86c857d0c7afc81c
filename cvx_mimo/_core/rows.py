"""Linear limits on the covariances."""

from typing import NamedTuple

from cvx_mimo._core.arrays import Array


class Rows(NamedTuple):
    """Row i says ``Σ tr(A Q) ≤ b_i`` or ``= b_i``. These are the *summands* of all rows, at most one for each block."""

    A: Array
    """``(summands, rx, rx)``, Hermitian."""
    rows: Array
    blocks: Array
    """``tone · users + user`` for each summand."""
    bounds: Array
    is_equality: Array
