"""A program as other solvers take it: with real matrices, and with second-order cones that are not rotated."""

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.base import Cone
from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._core.hermitian import embedded, pack


def real_form(program: Program) -> tuple[Program, Sparse]:
    """Also returns the matrix that takes the program's rows to the new ones. Its transpose takes the duals back."""
    old, count = program.cones, len(program.b)
    if not any(isinstance(cone, SecondOrder | Semidefinite) for cone, _ in old.batches):
        return program, scipy.sparse.eye_array(count, format="csr")
    blocks, cones = [scipy.sparse.eye_array(old.equalities)], []
    for cone, _ in old.batches:
        new, one = _real_cone(cone)
        cones.append(new)
        blocks.append(scipy.sparse.kron(scipy.sparse.eye_array(cone.count), one, format="coo"))
    change = Sparse(scipy.sparse.block_diag([*blocks, scipy.sparse.eye_array(count - old.end)]))
    return program._replace(A=change @ program.A, b=change @ program.b, cones=Product(old.equalities, cones)), change


def _real_cone(cone: Cone) -> tuple[Cone, Sparse]:
    if isinstance(cone, Semidefinite) and cone.is_complex:
        basis = embedded(cone.unpack(np.eye(cone.size)))
        return Semidefinite(cone.count, 2 * cone.side, False), Sparse(pack(basis, False).T)
    if isinstance(cone, SecondOrder):  # t = (u + v) / 2 and x = (u − v) / 2
        return cone, Sparse(scipy.sparse.block_diag([[[0.5, 0.5], [0.5, -0.5]], scipy.sparse.eye_array(cone.size - 2)]))
    return cone, scipy.sparse.eye_array(cone.size, format="csr")
