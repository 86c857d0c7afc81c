"""Guesses the size of every variable, so that the master can count each in its own unit.

Conic solvers have absolute tolerances: with powers of 1e-12 W or rates of 1e9 bit/s they call anything optimal.
Powers and rates have known sizes, and any other variable is as large as what it is compared with.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvx_mimo._plugin.embed.cuts import Cell
from cvx_mimo._plugin.recognise.affine import Affine, Values
from cvx_mimo._plugin.recognise.model import Model


class Sizes:
    def __init__(self, model: Model, cells: Sequence[Cell], seen: Values) -> None:
        """`seen` holds the size that each variable last took, which it is given at least."""
        outline = model.outline
        sites = [affine for affine, _ in outline.sites(list(model.rest))]
        self.variables = {
            key: node
            for affine in sites
            for key, node in affine.inputs.items()
            if key not in affine.inner and key not in outline.layout.spans
        }
        self.of: dict[int, float] = {}
        self._powers: dict[int, float] = {}  # the largest power that each affine expression holds, or supplies
        for cell in cells:
            self.of |= {key: scale * cell.rate_unit for key, (scale, _) in cell.term.outputs.items()}
            uses = cell.term.spending if cell.term.supply is None else {id(cell.term.supply): np.ones(1)}
            for site, coefficients in uses.items():
                self._powers[site] = max(self._powers.get(site, 0), cell.unit * float(np.abs(coefficients).max()))

        whole = {key: 1.0 for key, variable in self.variables.items() if is_integer(variable)}
        unknown = self.variables.keys() - whole.keys()
        constraints = [affine for affine in sites if affine is not outline.objective]
        for offset in (False, True):  # a constant may be a loose bound, so it is the last resort
            while unknown and (found := self._compare(constraints, unknown, offset)):
                self.of |= {key: max(size, seen.get(key, 0)) for key, size in found.items()}
                unknown -= found.keys()
        self.of |= whole | {key: max(seen.get(key, 0), 1.0) for key in unknown}
        for affine in sites:
            self._size_nonlinear_inputs(affine)

    def largest_term(self, affine: Affine, *, offset: bool = True) -> float:
        return max(affine.size(self.of, offset=offset), self._powers.get(id(affine), 0))

    def _compare(self, sites: list[Affine], unknown: set[int], offset: bool) -> dict[int, float]:
        found: dict[int, float] = {}
        for affine in sites:
            if not unknown.isdisjoint(affine.inputs):
                self._size_nonlinear_inputs(affine)
                if size := self.largest_term(affine, offset=offset):
                    for key, slope in affine.slopes().items():
                        if key in unknown and slope:
                            found[key] = max(found.get(key, 0), size / slope)
        return found

    def _size_nonlinear_inputs(self, affine: Affine) -> None:
        for key, arguments in affine.inner.items():
            if key not in self.of:
                for argument in arguments:
                    self._size_nonlinear_inputs(argument)
                if all(self.largest_term(argument, offset=False) for argument in arguments if argument.inputs):
                    # Two points, since a logarithm may vanish at one.
                    self.of[key] = max(self._size_at(affine.inputs[key], arguments, factor) for factor in (1, 2)) or 1.0

    def _size_at(self, node: cp.Expression, arguments: list[Affine], factor: float) -> float:
        values = [np.full(a.root.shape, factor * self.largest_term(a)) if a.inputs else a.offset for a in arguments]
        try:
            with np.errstate(all="ignore"):
                size = float(np.abs(node.numeric(values)).max())
        except (ValueError, np.linalg.LinAlgError):  # outside the node's domain
            return 0.0
        return size if np.isfinite(size) else 0.0


def is_integer(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])
