"""The rest of a model as a cone program, and the way from that program's vectors back to the user's model."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cvx_mimo._conic.face import Face
from cvx_mimo._conic.faint import errors_in_faint_directions
from cvx_mimo._conic.ranges import implied_ranges, worst_loss
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.solutions import Sharing, Solution
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.compile.compiler import Compiler
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.compile.variables import write_variable
from cvx_mimo._plugin.constraints import SENSES, breach, sides_of
from cvx_mimo._plugin.embed.parts import Parts
from cvx_mimo._plugin.errors import refusing_large_programs
from cvx_mimo._plugin.evaluation import Evaluation
from cvx_mimo._plugin.nodes import IS_OPAQUE, key_of
from cvx_mimo._plugin.proof import maps_hold
from cvx_mimo._plugin.recognise.inventory import Inventory
from cvx_mimo._plugin.recognise.shortcut import Shortcut

_without_parameters: WeakKeyDictionary[Inventory, Compiler] = WeakKeyDictionary()


class Score(NamedTuple):
    """A point, as the user's own expressions see it when every rate is one that is attained.

    Attributes:
        value: The objective, negated if it is maximised.
        size: Of the objective, with or without its constant, whichever is less. Each can hide a gap in the other.
        terms: The sum of the sizes of the objective's terms, which may cancel.
        violation: Of the constraint that is broken most, as a share of its own terms.
        broken: That constraint.
        given: The values of the nodes that CVXPY could evaluate only by another solve.
    """

    value: float
    size: float
    terms: float
    violation: float
    broken: Any
    evaluation: Evaluation
    given: dict[int, Array]


class Rest:
    """Everything in a model but its capacity terms, compiled.

    Attributes:
        sign: 1 if the model's objective is maximised, and −1 if it is minimised.
        program: It minimises, and leaves out that some columns are integers.
        term_columns: Each term's rate, then each term's power, and then each region's rates and its power.
        whole_columns: Where the integers lie.
        is_boolean: For each of those.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts, inventory, self.sign = parts, parts.inventory, parts.inventory.sign
        self._objective = inventory.objective.root
        self.term_columns = np.arange(
            2 * len(parts.terms) + sum(a.args[0].size + 1 for a in inventory.regions.values())
        )
        self._compiler = compiler = self._started()
        probes = self._add_shortcut(parts.shortcut) if parts.shortcut else np.zeros(0, int)
        objective = compiler.output(self._objective) * -self.sign
        for constraint in parts.constraints:
            compiler.add(constraint)
        self._tie_terms()
        compiler.add_domains()
        if not compiler.rows.column_count:
            compiler.rows.new_columns(1)
        self.program, self._spans = compiler.rows.program(objective)

        # A probe is a column that is added to one hand-written rate. It stays zero, but shows what that rate is worth.
        self._is_column = np.ones(len(self.program.cost), bool)
        self._is_column[probes] = False
        self._probes = self.program.cost[probes], self.program.A[:, probes] if len(probes) else np.zeros((0, 0))
        if len(probes):
            self.program = self.program._replace(
                cost=self.program.cost[self._is_column], A=self.program.A[:, self._is_column]
            )
        with refusing_large_programs():
            self._face = Face(self.program)
        self.program = self._face.program
        is_boolean = dict(sorted((column, kind) for columns, kind in compiler.whole for column in columns.tolist()))
        places = (self._is_column.cumsum() - 1)[np.array(list(is_boolean), int)]
        self.whole_columns = (self._face.kept.cumsum() - 1)[places]
        self.is_boolean = np.array(list(is_boolean.values()), bool)

    def score(self, x: Array, answers: Sequence[Solution | Sharing], fixed: Array) -> Score:
        """Sets every variable of the model, and evaluates the model there.

        `fixed` has the values of the integers, with NaN for each that is relaxed to a column like any other.
        """
        x = x.copy()
        x[self.whole_columns] = np.where(np.isnan(fixed), x[self.whole_columns], fixed)
        given = self._write_values(self._all_columns(x), answers, is_relaxed=bool(np.isnan(fixed).any()))
        shortcut, rates = self._parts.shortcut, [solution.value for solution in self._parts.split(answers)[0]]
        evaluation = Evaluation(given | (shortcut.output_values(rates) if shortcut else {}))
        value = -self.sign * evaluation.value(self._objective).real.item()
        # The other cones take affine arguments, which the program holds as they are.
        breaches = [(breach(each, evaluation), each) for each in self._parts.constraints if type(each) in SENSES]
        violation, broken = max([(0.0, None), *self._excess_powers(evaluation, answers), *breaches], key=lambda b: b[0])
        terms = evaluation.size(self._objective).item()
        size = min(abs(value), abs(value - self.program.offset))
        return Score(value, size, terms, violation, broken, evaluation, given)

    def sensitivity(self, score: Score, z: Array) -> float:
        """To first order, how much the optimum moves if the terms of one of the user's rows double."""
        z = self._face.duals(z, multiple=0.0)
        rows = [each for each in self._parts.constraints if SENSES.get(type(each)) in ("<=", "==")]
        worths = (np.abs(self._duals(each, z)[0]) * score.evaluation.terms(sides_of(each)[0]) for each in rows)
        return max((float(worth.max(initial=0)) for worth in worths), default=0.0)

    def loss_beside_nulls(self, z: Array, *, with_objective: bool) -> float:
        """What the bound of z may owe to a channel so near a null that it was taken out with it."""
        if self._face.program is self._face.given:
            return 0.0
        given = self._face.given if with_objective else self._face.given.without_objective()
        errors = errors_in_faint_directions(given, self._face.duals(z, multiple=1.0), accuracy=1.0)
        return worst_loss(errors, lambda: implied_ranges(given, np.zeros(0, int), np.zeros(0)))

    def write_duals(self, z: Array) -> None:
        """Of each of the user's constraints in the rest."""
        z = self._face.duals(z)
        for constraint in self._parts.constraints:
            compat.save_duals(constraint, self._duals(constraint, z))

    def worth_of_rates(self, z: Array) -> dict[int, Array]:
        """What the Lagrangian at z gains from each entry of each hand-written rate, by the node's key."""
        (cost, A), worths, first = self._probes, {}, 0
        gains = self._face.duals(z[: len(self.program.b)])[: A.shape[0]] @ A - cost
        for key, output in self._parts.shortcut.outputs.items() if self._parts.shortcut else ():
            worths[key], first = (
                gains[first : first + len(output.terms)].reshape(output.node.shape),
                first + len(output.terms),
            )
        return worths

    def is_the_model(self, units: Array) -> bool:
        """Whether the rows are the user's expressions, for columns of about these sizes."""
        return maps_hold(self._compiler, np.abs(self._all_columns(units, 1.0)))

    def _started(self) -> Compiler:
        """With all that holds no Parameter, which is kept for the next solve of a model that has some."""
        parts, inventory = self._parts, self._parts.inventory
        is_kept = inventory.leaves.has_parameters and parts.shortcut is None
        if is_kept and inventory in _without_parameters:
            return _without_parameters[inventory].copy()
        compiler = Compiler()
        compiler.rows.new_columns(len(self.term_columns))
        for key, (atom, argument) in inventory.capacity_atoms.items():
            if argument.inputs:
                compiler.stand_in(atom, LinearMap.of_columns(parts.terms_of_atom[key]))
        for atom, columns in self._regions():
            compiler.stand_in(atom, LinearMap.of_columns(columns[-1:].reshape(())))
        if is_kept:
            compiler.add_all_but_parameters([self._objective], parts.constraints)
            _without_parameters[inventory] = compiler.copy()
        return compiler

    def _regions(self) -> list[tuple[Any, Array]]:
        """Each atom, with the columns of its rates and its power."""
        atoms, first = list(self._parts.inventory.regions.values()), 2 * len(self._parts.terms)
        ends = first + np.cumsum([atom.args[0].size + 1 for atom in atoms], dtype=int)
        return [(atom, np.arange(end - atom.args[0].size - 1, end)) for atom, end in zip(atoms, ends, strict=True)]

    def _add_shortcut(self, shortcut: Shortcut) -> Array:
        """Each rate stands for its term's column, and each covariance for its term's power. Returns the probes."""
        compiler, first = self._compiler, self._compiler.rows.column_count
        for node, terms, scale, offset in shortcut.outputs.values():
            rates = (
                LinearMap.of_columns(terms) * scale + LinearMap.constant(offset) + compiler.rows.unknowns(terms.shape)
            )
            compiler.stand_in(node, rates.reshape(*node.shape))
        x, term_of_entry = shortcut.unit_powers()
        for key, variable in shortcut.layout.variables.items():
            span = shortcut.layout.spans[key]
            entries = x[span].nonzero()[0]
            powers = len(self._parts.terms) + term_of_entry[span][entries]
            compiler.stand_in(variable, LinearMap(entries, powers, x[span][entries].real, np.zeros(variable.shape)))
        return np.arange(first, compiler.rows.column_count)

    def _tie_terms(self) -> None:
        """``power ≤ argument`` for each ``cm.sum_capacity``, which loses nothing since capacity rises with power."""
        compiler, parts = self._compiler, self._parts
        for key, (atom, argument) in parts.inventory.capacity_atoms.items():
            if argument.inputs:
                powers = LinearMap.of_columns(np.asarray(len(parts.terms) + parts.terms_of_atom[key]))
                compiler.rows.nonnegative(compiler.output(atom.args[0]) - powers)
        for atom, columns in self._regions():
            compiler.rows.zero(compiler.output(atom.args[0]) - LinearMap.of_columns(columns[:-1]))

    def _all_columns(self, x: Array, probe: float = 0.0) -> Array:
        whole = np.full(len(self._is_column), probe)
        whole[self._is_column] = self._face.point(x)
        return whole

    def _write_values(self, x: Array, answers: Sequence[Solution | Sharing], *, is_relaxed: bool) -> dict[int, Array]:
        """Sets every variable of the model. Returns the values of the nodes that have none of their own."""
        parts, inputs = self._parts, self._compiler.inputs
        variables, (solutions, sharings) = parts.inventory.leaves.variables, parts.split(answers)
        for key in variables.keys() - (parts.shortcut.layout.spans.keys() if parts.shortcut else set()):
            write_variable(variables[key], inputs[key][1].at(x) if key in inputs else np.zeros(variables[key].shape))
        for key, atom in parts.inventory.regions.items():
            rates = variables[key_of(atom.args[0])]
            rates.save_value(
                compat.value_of_variable(rates).clip(0, sharings[key].rates)
            )  # only what is attained counts
        if parts.shortcut:
            parts.shortcut.write_values(solutions)
        parts.inventory.leaves.update_copies()
        keys = [
            key for key, (node, _) in inputs.items() if IS_OPAQUE[type(node)]
        ] + self._compiler.discrete * is_relaxed
        return {key: inputs[key][1].at(x) for key in keys} | parts.values_of_atoms(answers)

    def _duals(self, constraint: Any, z: Array) -> list[Array]:
        blocks = self._compiler.rows.blocks
        return self._compiler.readers[id(constraint)](lambda at: z[self._spans[at]].reshape(blocks[at].rows.shape))

    def _excess_powers(self, evaluation: Evaluation, solutions: Sequence[Any]) -> list[tuple[float, Any]]:
        """For each ``cm.sum_capacity``, by what share the power that it was solved at exceeds its argument."""
        excesses = []
        for key, (atom, _) in self._parts.inventory.capacity_atoms.items():
            powers = np.array([solutions[term].problem.power for term in self._parts.terms_of_atom[key].flat])
            allowed, size = evaluation.value(atom.args[0]).ravel(), evaluation.terms(atom.args[0]).ravel() + powers
            excess = np.max((powers - allowed) / np.where(size > 0, size, 1))
            excesses.append((np.inf if np.isnan(excess) else float(excess), atom))
        return excesses
