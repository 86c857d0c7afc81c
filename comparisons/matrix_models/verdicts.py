"""What makes a feasible, bounded model infeasible or unbounded."""

import cvxpy as cp
import numpy as np
from larger_models import verdicts
from larger_models.aims import named
from reference import dagger

from matrix_models.covariances import Covariance, Powers, correlation, definite, real
from matrix_models.rates import EVERYDAY_DB, HIGH_DB, LOW_DB, draw_snr, rate


def draw_excess(model):
    """The factor by which a contradiction asks too much."""
    margin = model.decades(-3, 0.5)
    model.ingredients[-1] += f" by {margin:.1e}"
    return 1 + margin


def twist(block):
    return block.variable.apply(lambda X: real(X[0, 1] - X[1, 0]))


# These contradict the limits of a hand-written system.


def correlated_floor_beyond_the_budget(model, system, excess):
    model.at_most(system.power(), 1.0)
    model.at_least(system.power(system.correlations), excess)


def total_beyond_the_antenna_limits(model, system, excess):
    for block in system.blocks:
        model.at_most(block.antenna_powers(), np.diag(block.anchor).real)
    model.at_least(system.power(), excess)


def rate_beyond_a_mask(model, system, excess):
    """A rate grows with its covariances."""
    for block in system.blocks:
        if isinstance(block, Powers):
            model.at_most(block.variable, block.variable.anchor)
        else:
            model.semidefinite(-block.matrix + block.anchor)
    model.at_least(system.rates[0], system.rates[0].anchor * excess + excess - 1)


BEYOND_THE_POWER = named(correlated_floor_beyond_the_budget, total_beyond_the_antenna_limits, rate_beyond_a_mask)


# These contradict ``tr M <= n`` for a Hermitian M of side n.


def determinant_beyond_the_trace(model, M, excess):
    side = M.twin.shape[0]
    model.at_least(M.converted_to(1.0).apply(cp.log_det), side * np.log(excess))


def eigenvalues_beyond_the_trace(model, M, excess):
    model.at_least(M.apply(cp.lambda_min), excess)


def matrix_floor_beyond_the_trace(model, M, excess):
    side = M.twin.shape[0]
    model.semidefinite(M - excess * side * definite(model, side))


def error_bound_beyond_the_trace(model, M, excess):
    side = M.twin.shape[0]
    model.at_most(M.apply(lambda M: cp.matrix_frac(np.eye(side), M), -1), side / excess)


def beam_beyond_the_trace(model, M, excess):
    side = M.twin.shape[0]
    beam = model.contraction(side, 1)
    model.semidefinite(M)
    model.at_least(M.apply(lambda M: real(dagger(beam) @ M @ beam)), side * excess)


def mean_beyond_the_trace(model, M, excess):
    model.at_least(M.apply(lambda M: cp.geo_mean(real(cp.diag(M)))), excess)


def entropy_beyond_the_trace(model, M, excess):
    """``entr(x / e) <= 1 / e``, whatever the trace."""
    shares = M.converted_to(1.0).apply(lambda M: real(cp.diag(M)) / np.e)
    model.at_least(shares.apply(cp.entr).total(), excess / np.e)


BEYOND_THE_TRACE = named(
    determinant_beyond_the_trace, eigenvalues_beyond_the_trace, matrix_floor_beyond_the_trace,
    error_bound_beyond_the_trace, beam_beyond_the_trace, mean_beyond_the_trace, entropy_beyond_the_trace,
)  # fmt: skip


# Each of these gives a gain with no limit, from a covariance of its own.


def rate_with_no_budget(model, Q):
    snr = draw_snr(model, model.any_of([EVERYDAY_DB, LOW_DB, HIGH_DB]))
    return rate(model, [(model.contraction(2, Q.side), Q)], snr)


def rate_with_an_antenna_left_out(model, Q):
    model.at_most(Q.antenna_powers()[1:], 1.0)
    return rate_with_no_budget(model, Q)


def determinant_with_no_budget(model, Q):
    return Q.matrix.converted_to(1.0).apply(cp.log_det)


def harvest_worth_more_than_its_power(model, Q):
    return Q.power((1 + model.decades(-2, 0)) * correlation(model, Q.side)) - Q.power()


def skew_part_with_no_limit(model, Q):
    model.at_most(Q.power(), 1.5)
    return twist(Q)


RAYS = named(
    rate_with_no_budget, rate_with_an_antenna_left_out, determinant_with_no_budget, harvest_worth_more_than_its_power,
    skew_part_with_no_limit,
)  # fmt: skip
PLAIN_RAYS = named(verdicts.ray_in_a_cone, verdicts.log_of_a_free_variable, verdicts.sqrt_of_a_free_variable)


def add_ray(model, floor):
    """`floor` is a scalar of the model, which the new covariance's power must pass to tie the two together."""
    if model.chance(0.2):
        model.reward(model.pick(PLAIN_RAYS)(model, None))
        return
    ray = model.pick(RAYS)
    Q = Covariance(
        model, definite(model, model.integer(2, 4)), model.any_unit(), has_skew=ray is skew_part_with_no_limit
    )
    model.at_least(Q.power(), (floor - floor.anchor + 0.5).converted_to(Q.unit))
    model.reward(ray(model, Q), model.decades(-3, 0))
