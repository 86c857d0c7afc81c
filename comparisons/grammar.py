"""Solves random convex models from a grammar of atoms, cones and variable attributes. Writes docs/validation.md."""

from runner import Attempt, judge, main, solve_by_cgp  # isort: skip

from functools import partial

from larger_models import draw_from
from matrix_models.model import MatrixModel
from matrix_models.sentences import FAMILIES
from matrix_models.truth import build


def draw(seed):
    return draw_from(FAMILIES, partial(MatrixModel, mixed_units=0.4, parameters=0.1), build, seed)


def attempt(seed, solve=solve_by_cgp):
    case = draw(seed)
    return Attempt.of(seed, case, *judge(case, solve))


if __name__ == "__main__":
    main("grammar", FAMILIES, attempt, __doc__)
