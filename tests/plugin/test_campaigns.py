"""Slices of the campaigns of invariance and of the grammar, and checks on their judges."""

import cvxpy as cp
import grammar
import invariance
import pytest

CAMPAIGNS = pytest.mark.parametrize("campaign", [invariance, grammar], ids=["invariance", "grammar"])
PLAIN_SEEDS = {invariance: 34, grammar: 2}
"""Well-scaled models, which Clarabel solves as they are written."""
SEED_WITH_PARAMETERS = 2


def by_clarabel(problem):
    problem.solve(cp.CLARABEL, warm_start=False, chordal_decomposition_enable=False)


def move_the_point(problem):
    for variable in problem.variables():
        variable.save_value(0.999 * variable.value)


def shift_the_value(problem):
    problem._value *= 1.0001


def claim_infeasibility(problem):
    problem._status = cp.INFEASIBLE


def drop_a_dual(problem):
    problem.constraints[0].dual_variables[0].value = None


@CAMPAIGNS
def test_a_slice_of_the_campaign(campaign):
    runs = [campaign.attempt(seed) for seed in range(30)]
    assert [str(run) for run in runs if run.outcome in ("wrong", "error")] == []
    assert sum(run.outcome == "solved" for run in runs) >= 29


@CAMPAIGNS
def test_the_campaign_accepts_another_solver(campaign):
    assert campaign.attempt(PLAIN_SEEDS[campaign], by_clarabel).outcome == "solved"


@CAMPAIGNS
@pytest.mark.parametrize("spoil", [move_the_point, shift_the_value, claim_infeasibility, drop_a_dual])
def test_the_campaign_notices_a_wrong_answer(campaign, spoil):
    def spoilt(problem):
        by_clarabel(problem)
        spoil(problem)

    assert campaign.attempt(PLAIN_SEEDS[campaign], spoilt).outcome == "wrong"


def test_the_campaign_notices_an_answer_to_old_parameters():
    solved = []

    def once(problem):
        if problem not in solved:
            by_clarabel(problem)
            solved.append(problem)

    run = invariance.attempt(SEED_WITH_PARAMETERS, once)
    assert run.outcome == "wrong"
    assert "restated" not in run.reason
