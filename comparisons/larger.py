"""Solves many random larger models, and scores each against its well-scaled twin. Writes docs/validation.md."""

from runner import Attempt, judge, main  # isort: skip

from larger_models import FAMILIES, draw


def attempt(seed):
    case = draw(seed)
    return Attempt.of(seed, case, *judge(case))


if __name__ == "__main__":
    main("larger", FAMILIES, attempt, __doc__)
