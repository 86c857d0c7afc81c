"""The users of a model: their blocks and their channels, and the constraints that those leave to account for."""

from functools import cached_property

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.recognise.affine import key_of
from cvx_mimo._plugin.recognise.blocks import Blocks
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.evaluation import Evaluation
from cvx_mimo._plugin.recognise.log_dets import LogDet
from cvx_mimo._plugin.recognise.structure import Structure
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL, ZERO_EIGENVALUE

REDUNDANCY_TRIALS = 4  # a few are enough, since the answer is checked too
TRIAL_DECADES = 2  # between the users' amplitudes in a trial, so that a constraint which compares users fails


class Uplink:
    """Every user's covariance and channel, at the current values of the Parameters.

    Attributes:
        blocks: The covariances.
        mac_blocks: Those of each `SumPowerMAC`.
        log_dets: The channels of the others.
        remaining: The constraints that neither define blocks nor are redundant, each with a mask of such rows.
        parametric: Whether any of this depends on a Parameter, and so must be read again at the next solve.
    """

    def __init__(self, structure: Structure) -> None:
        self.layout = structure.layout
        self.remaining: dict[StandardConstraint, Array] = {}
        self.parametric = any(written.affine.parametric for written in structure.log_dets.values())

        self.blocks = Blocks(self.layout)
        self.mac_blocks = {mac: self.blocks.add_sum_power_mac(mac) for mac in structure.rate_atoms}
        # Cones come first: `diag(Q) >= 0` defines powers only if nothing makes Q a covariance.
        self._take_cones(structure)
        self._take_signs()
        self.blocks.finish()
        self.log_dets = [LogDet(written, self.blocks) for written in structure.log_dets.values()]

        self._redundant = [constraint for constraint in self.remaining if self._seems_redundant(constraint)]
        for constraint in self._redundant:
            self.parametric |= constraint.affine.parametric
            del self.remaining[constraint]

    def confirm_redundant(self, x: Array) -> None:
        """Refuses the model if the answer x breaks a constraint that was dropped. If not, x is optimal with it too."""
        for constraint in self._redundant:
            if not self._holds(constraint, x):
                raise unsupported_use_error(constraint.name)

    def is_on_covariances_only(self, constraint: StandardConstraint) -> bool:
        """Whether `constraint` is affine in the covariances, and has no other input."""
        inputs = constraint.affine.inputs
        return constraint.sense != "other" and bool(inputs) and all(key in self.layout.spans for key in inputs)

    def _take_cones(self, structure: Structure) -> None:
        """Makes blocks of the semidefinite constraints that define some, and puts all others in `remaining`."""
        for constraint in structure.constraints:
            key = key_of(constraint.psd_variable)
            if key in structure.hypographs:  # log_det(X) implies X >> 0
                continue
            if key in self.layout.spans and self.blocks.add_psd_variable(constraint):
                continue
            may_define_blocks = constraint.sense == ">>" and self.is_on_covariances_only(constraint)
            if may_define_blocks and self.blocks.add_psd_expression(constraint):
                self.parametric |= constraint.affine.parametric
            else:
                self.remaining[constraint] = np.ones(constraint.affine.root.size, bool)

    def _take_signs(self) -> None:
        """Makes scalar blocks of the rows that say ``entry >= 0``."""
        for constraint, rows in list(self.remaining.items()):
            if constraint.sense != "<=" or not self.is_on_covariances_only(constraint) or self.blocks.covered.all():
                continue
            has_no_offset = constraint.affine.offset.ravel() == 0
            if has_no_offset.any():
                taken = self.blocks.add_signs(constraint, has_no_offset)
                rows[taken] = False
                if taken.any():
                    self.parametric |= constraint.affine.parametric
            if not rows.any():
                del self.remaining[constraint]

    def _seems_redundant(self, constraint: StandardConstraint) -> bool:
        """Whether all covariances seem to meet `constraint`, as they do ``Q == Q.H``."""
        if not self.is_on_covariances_only(constraint) or constraint.affine.offset.any():
            return False
        if constraint.sense == "<=":
            # Σ tr(M_k Q_k) <= 0 for all Q ⪰ 0 just if every M_k ⪯ 0.
            _, _, M = self.blocks.restrict(self.layout.jacobian(constraint.affine))
            eigenvalues = np.linalg.eigvalsh(M)
            return bool(np.all(eigenvalues[:, -1] <= -ZERO_EIGENVALUE * eigenvalues[:, 0]))
        return all(self._holds(constraint, x) for x in self._trial_points)

    @cached_property
    def _trial_points(self) -> list[Array]:
        """Points at which every block has rank one, where a constraint on entries is likeliest to fail."""
        rng = np.random.default_rng(2)
        count, side = len(self.blocks.sides), self.blocks.side
        points = []
        for _ in range(REDUNDANCY_TRIALS):
            real, imaginary = rng.normal(size=(2, count, side, 1))
            beams = real + 1j * np.where(self.blocks.is_real[:, None, None], 0, imaginary)
            beams *= 10 ** rng.uniform(-TRIAL_DECADES, 0, (count, 1, 1))
            points.append(self.blocks.lift(beams @ herm(beams)))
        return points

    def _holds(self, constraint: StandardConstraint, x: Array) -> bool:
        values = self.layout.split(x, constraint.affine.inputs)
        sizes = {key: np.abs(value).max() for key, value in values.items()}
        return constraint.violation(Evaluation(values, sizes)) <= MATCH_TOL


def unsupported_use_error(name: str) -> StructureError:
    return StructureError(
        f"{name} involves the covariances, but not as `Q >> 0`, as one budget on their traces, or as a constant cap "
        "on one user's trace. Use the sum of all the traces; for limits on what a base station sends, use "
        'cm.solve_downlink; or pass fallback="SCS"'
    )
