"""The users of a model: their blocks and channels, and which constraints that reading has used up."""

from functools import cached_property

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.recognise.blocks import Blocks
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.log_dets import LogDet
from cvx_mimo._plugin.recognise.structure import Structure
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL

IMPLICATION_TRIALS = 4


class Uplink:
    def __init__(self, structure: Structure) -> None:
        self.layout = structure.layout
        self.blocks = Blocks(self.layout)
        self.of_formulations = {
            formulation: self.blocks.add_formulation(formulation) for formulation in structure.rates
        }
        self.open: dict[StandardConstraint, Array] = {}
        """The constraints still to account for, and which of their rows."""
        self.parametric = any(affine.parametric for _, affine, _ in structure.log_dets.values())
        self._take_blocks(structure)
        self.blocks.finish()
        self.signals = [LogDet(*entry, self.blocks) for entry in structure.log_dets.values()]

        self.implied = [statement for statement in self.open if self._seems_implied(statement)]
        """Constraints such as ``Q == Q.H``, which every covariance seems to meet. The answer is held to them."""
        for statement in self.implied:
            self.parametric |= statement.affine.parametric
            del self.open[statement]

    def confirm_implied(self, x: Array) -> None:
        for statement in self.implied:
            if not self._holds(statement, x):
                raise refusal(statement.name)

    def alone_in(self, statement: StandardConstraint) -> bool:
        """Whether `statement` is an affine constraint on covariances and nothing else."""
        inputs = statement.affine.inputs
        return statement.sense != "other" and bool(inputs) and all(key in self.layout.spans for key in inputs)

    def _take_blocks(self, structure: Structure) -> None:
        # Cones come first: `diag(Q) >= 0` defines powers only if nothing makes Q a covariance.
        for statement in structure.statements:
            if id(statement.whole) in structure.hypographs:
                continue
            if id(statement.whole) in self.layout.spans and self.blocks.add_whole(statement):
                continue
            if statement.sense == ">>" and self.alone_in(statement) and self.blocks.add_probed(statement):
                self.parametric |= statement.affine.parametric
                continue
            self.open[statement] = np.ones(statement.affine.root.size, bool)
        for statement, rows in list(self.open.items()):
            if statement.sense == "<=" and self.alone_in(statement) and not self.blocks.covered.all():
                homogeneous = statement.affine.offset.ravel() == 0
                if homogeneous.any():
                    rows &= ~self.blocks.add_signs(statement, self.layout.jacobian(statement.affine), homogeneous)
                    self.parametric |= statement.affine.parametric and not rows.all()
                if not rows.any():
                    del self.open[statement]

    @cached_property
    def _samples(self) -> list[Array]:
        """Points at which every block has rank one, where a constraint on entries is likeliest to fail."""
        blocks, rng, samples = self.blocks, np.random.default_rng(2), []
        for _ in range(IMPLICATION_TRIALS):
            shape = (len(blocks.sides), blocks.side, 1)
            beams = rng.normal(size=shape) + 1j * rng.normal(size=shape) * ~blocks.is_real[:, None, None]
            beams *= 10 ** rng.uniform(-2, 0, (len(beams), 1, 1))
            samples.append(blocks.lift(beams @ herm(beams)))
        return samples

    def _seems_implied(self, statement: StandardConstraint) -> bool:
        if not self.alone_in(statement) or statement.affine.offset.any():
            return False
        if statement.sense == "<=":  # then each tr(M Q) must be negative on its own
            levels = np.linalg.eigvalsh(self.blocks.restrict(self.layout.jacobian(statement.affine))[2])
            return bool(np.all(levels[:, -1] <= -1e-14 * levels[:, 0]))
        return all(self._holds(statement, x) for x in self._samples)

    def _holds(self, statement: StandardConstraint, x: Array) -> bool:
        values = self.layout.split(x, statement.affine.inputs)
        return statement.breach(values, {key: np.abs(value).max() for key, value in values.items()}) <= MATCH_TOL


def refusal(name: str) -> StructureError:
    return StructureError(
        f"{name} involves the covariances, but not as `Q >> 0`, as one budget on their traces, or as a constant cap "
        "on one user's trace. Use the sum of all the traces; for limits on what a base station sends, use "
        'cm.solve_downlink; or pass fallback="SCS"'
    )
