"""What ``method="cgp"`` would make of a model."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.product import Product
from cvx_mimo._plugin.compile.compiler import Compiler
from cvx_mimo._plugin.embed.parts import Parts
from cvx_mimo._plugin.embed.rest import Rest
from cvx_mimo._plugin.errors import NotConvexError, StructureError, quote
from cvx_mimo._plugin.models import Model
from cvx_mimo._plugin.recognise.terms import Term
from cvx_mimo._plugin.sum_power_mac import fixed_formulation

NOT_A_DOWNLINK = (
    "This model limits what the users of a real uplink send. If it stands for a downlink, Q is not what the "
    "base station sends, and limits on that belong in cm.solve_downlink."
)


def explain(prob: cp.Problem) -> str:
    """Which path ``method="cgp"`` takes for `prob`, and any likely slip in how it is written. It changes nothing.

    Returns:
        A few lines of text. A model that would be refused is described, and raises nothing.

    Raises:
        TypeError: If `prob` is not a ``cp.Problem``.
        cvxpy.error.ParameterError: If a Parameter has no value.

    Example:
        >>> Q = cp.Variable((2, 2), PSD=True)
        >>> print(cm.explain(cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + Q)), [cp.trace(Q) <= 3])))
        method="cgp" solves this model directly.
        - log_det: 1 user, rx = 2, tx = 2, power 3
    """
    if not isinstance(prob, cp.Problem):
        raise TypeError(f"prob must be a cp.Problem, got a {type(prob).__name__}")
    if formulation := fixed_formulation(prob):
        data = formulation.problem()
        return _path(
            "directly", [Term("cm.SumPowerMAC", data.channels, data.weights, data.caps, data.power).describe()]
        )
    try:
        model = Model(prob)
        return "\n".join([_describe(model), *_slips(model)])
    except StructureError as error:
        if isinstance(error, NotConvexError) and prob.is_dqcp():
            return f'method="cgp" takes this model only as a ratio, with qcp=True: {error}'
        return f'method="cgp" refuses this model: {error}'


def _path(how: str, lines: list[str]) -> str:
    return "\n- ".join([f'method="cgp" solves this model {how}.', *lines])


def _describe(model: Model) -> str:
    parts = Parts(model.inventory, model.shortcut)
    lines = [term.describe() for term in parts.terms] + [
        atom.region.describe() for atom in parts.inventory.regions.values()
    ]
    if model.is_direct:
        return _path("directly", lines)
    program = Rest(parts).program
    how = "by the interior-point method" if program.cones.has_matrices else "by Clarabel, under our proof"
    if lines:
        how = f"through a master problem, {how}"
    return _path(how, [*lines, f"{len(program.cost)} unknowns in {_cones(program.cones, len(program.b))}"])


def _cones(cones: Product, rows: int) -> str:
    counts = {"equalities": cones.equalities, "inequalities": rows - cones.end}
    for cone, _ in cones.batches:
        counts[cone.name] = counts.get(cone.name, 0) + cone.count
    return ", ".join(f"{name} ({count})" for name, count in counts.items() if count) or "no constraint"


def _slips(model: Model) -> Iterator[str]:
    """Each is solved as it is written, and is seldom what was meant."""
    inventory, remarks = model.inventory, {}
    has_several_users = any(formulation.data.H.shape[1] > 1 for formulation in inventory.rate_atoms)
    for node, argument in (inventory.log_dets | inventory.logs).values():
        matrices = [each for each in node.variables() if each.ndim == 2 and each.shape[0] == each.shape[1] > 1]
        has_several_users |= type(node) is cp.log_det and len(matrices) > 1
        has_no_imaginary_part = all(each.is_hermitian() for each in matrices)  # as the Y of ``X + 1j * Y`` is not
        if has_no_imaginary_part and any(constant.is_complex() for constant in node.constants()):
            for variable in (each for each in matrices if each.is_symmetric() and not each.attributes["diag"]):
                remarks[variable.id] = (
                    f"{quote(variable)} is real but the channels are complex. `PSD=True` makes a real variable; "
                    "for any covariance, write `cp.Variable((n, n), hermitian=True)` and `Q >> 0`."
                )
        noise = argument.offset
        if type(node) is cp.log_det and noise.size > 1 and noise.all() and np.all(noise == noise.flat[0]):
            remarks[-1] = (
                f"`1 + ...` adds 1 to every entry in {quote(node)}; for the identity, write `np.eye(n) + ...`."
            )
        if type(node) is cp.log_det and model.shortcut is None and _is_one_sided(node):
            remarks[-2] = (
                f"The matrix in {quote(node)} is not Hermitian, and CVXPY takes its Hermitian part. "
                "For a rate, write `H @ Q @ H.conj().T`."
            )
    yield from remarks.values()
    if has_several_users and model.shortcut is None and not remarks:
        yield NOT_A_DOWNLINK


def _is_one_sided(log_det: cp.log_det) -> bool:
    """Other variables may be made Hermitian by constraints."""
    are_hermitian = all(variable.is_hermitian() for variable in log_det.variables())
    return are_hermitian and not Compiler().output(log_det.args[0]).is_hermitian
