"""The parts of a model that the engine solves."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.solutions import Sharing, Solution
from cvx_mimo._plugin.recognise.inventory import Inventory
from cvx_mimo._plugin.recognise.shortcut import Shortcut
from cvx_mimo._plugin.recognise.terms import Term


class Parts:
    """A model's capacity terms and regions. Their *answers* are a solution for each term, and then one for each region.

    Attributes:
        shortcut: The terms that were written by hand, or as a ``prob.rate``; None to leave those to the cone program.
        terms: Those, and then each cell of each ``cm.sum_capacity``.
        terms_of_atom: The numbers of the latter, by the atom's key.
        constraints: Those that no term accounts for.
    """

    def __init__(self, inventory: Inventory, shortcut: Shortcut | None) -> None:
        self.inventory, self.shortcut = inventory, shortcut
        self.terms: list[Term] = [] if shortcut is None else shortcut.terms.copy()
        self.terms_of_atom: dict[int, Array] = {}
        for key, (atom, argument) in inventory.capacity_atoms.items():
            self.terms_of_atom[key] = len(self.terms) + np.arange(atom.size).reshape(atom.shape)
            powers = [None] * atom.size if argument.inputs else argument.offset.astype(float).ravel().tolist()
            cells = zip(atom.curve.cells, powers, strict=True)
            self.terms += [Term("cm.sum_capacity", channels, power=power) for channels, power in cells]
        self.constraints: list[cp.Constraint] = (
            [constraint.original for constraint in inventory.constraints] if shortcut is None else shortcut.rest
        )

    def split(self, answers: Sequence[Any]) -> tuple[Sequence[Any], dict[int, Sharing]]:
        """The terms' answers, and the regions' by their key."""
        count = len(self.terms)
        return answers[:count], dict(zip(self.inventory.regions, answers[count:], strict=True))

    def values_of_atoms(self, answers: Sequence[Solution | Sharing]) -> dict[int, Array]:
        """Each ``cm.sum_capacity``, and the power of each region."""
        solutions, sharings = self.split(answers)
        rates = np.array([solution.value for solution in solutions])
        powers = {key: np.array(sharing.problem.power) for key, sharing in sharings.items()}
        return {key: np.asarray(rates[terms]) for key, terms in self.terms_of_atom.items()} | powers
