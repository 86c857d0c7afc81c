"""The grammar's atoms, as scalar functions of one argument each."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap
from larger_models.quantity import Quantity
from larger_models.variables import real_embedding

from matrix_models.rates import trace_of_fraction


def clipped(x):
    """To a solver this is x. Its value is never negative, so that a point on a domain's edge can be scored."""
    wrapped = nonneg_wrap(x)
    wrapped.numeric = lambda values: np.maximum(values[0], 0)
    return wrapped


@dataclass(frozen=True)
class Atom:
    """A function whose argument is drawn by the method of `Grammar` that `argument` names.

    Attributes:
        degree: Its degree of homogeneity. With None, it takes a pure number. With 0, it is a sum of logarithms, one
            for each row of its argument.
        twin: The same function, where CVXPY's own treatment of `stated` is at fault.
        has_domain: Whether a positive argument must be held so. `pos` inside an atom takes any sign.
    """

    argument: str
    degree: float | None
    stated: Callable
    twin: Callable | None = None
    has_domain: bool = True

    def __call__(self, model, x):
        x = x.converted_to(1.0) if self.degree is None else x
        twin = x.twin
        if self.argument.startswith("positive") and self.has_domain:
            model.loose_rows.append(twin >= 0)
            twin = clipped(twin)
        twin = (self.twin or self.stated)(twin)
        if self.degree == 0:
            twin += x.twin.shape[0] * np.log(x.unit)
        return Quantity(self.stated(x.stated), twin, x.unit ** (self.degree or 0))


def summed(function, *arguments, **options):
    return lambda x: cp.sum(function(x, *arguments, **options))


def ramp(size):
    return np.linspace(0.5, 1.5, size)


def coupling(x):
    """A definite matrix, which is complex if x is."""
    lags = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    return 0.6 ** np.abs(lags) * (np.exp(1j * lags) if x.is_complex() else 1)


def identity(M):
    return cp.Constant(np.eye(M.shape[0]))


def embedded(function, multiplicity):
    """The real embedding holds each eigenvalue or singular value twice."""
    return lambda M: function(real_embedding(M)) / multiplicity if M.is_complex() else function(M)


def column(M):
    return cp.Constant(ramp(M.shape[0])[:, None])


ATOMS = {
    "affine": Atom("vector", 1, cp.sum),
    "abs": Atom("complex_vector", 1, summed(cp.abs)),
    "norm 1": Atom("complex_vector", 1, cp.norm1),
    "norm 2": Atom("complex_vector", 1, cp.norm),
    "norm 3": Atom("vector", 1, lambda x: cp.pnorm(x, 3)),
    "norm inf": Atom("complex_vector", 1, cp.norm_inf),
    "sum_squares": Atom("complex_vector", 2, cp.sum_squares),
    "quad_form": Atom("complex_vector", 2, lambda x: cp.quad_form(x, coupling(x))),
    "power 4": Atom("vector", 4, summed(cp.power, 4)),
    "huber": Atom("vector", None, summed(cp.huber, 0.4)),
    "total variation": Atom("vector", 1, cp.tv),
    "dotsort": Atom("vector", 1, lambda x: cp.dotsort(x, ramp(x.size))),
    "entr": Atom("positive_vector", None, summed(cp.entr)),
    "rel_entr": Atom("positive_vector", 1, lambda x: cp.sum(cp.rel_entr(x[1:], x[:-1]))),
    "kl_div": Atom("positive_vector", 1, lambda x: cp.sum(cp.kl_div(x[1:], x[:-1]))),
    "xexp": Atom("positive_vector", None, lambda x: cp.sum(cp.xexp(cp.pos(x / 2))), has_domain=False),
    "power 1.5": Atom("positive_vector", 1.5, summed(cp.power, 1.5)),
    "quad_over_lin": Atom("positive_vector", 1, lambda x: cp.quad_over_lin(x[1:] - x[0], x[0])),
    "Frobenius norm": Atom("matrix", 1, lambda X: cp.norm(X, "fro")),
    "mixed norm": Atom("matrix", 1, lambda X: cp.sum(cp.norm(X, 2, axis=0))),
    "sigma_max": Atom("matrix", 1, cp.sigma_max, embedded(cp.sigma_max, 1)),
    "nuclear norm": Atom("matrix", 1, cp.normNuc, embedded(cp.normNuc, 2)),
    "lambda_max": Atom("hermitian", 1, cp.lambda_max),
    "lambda_min": Atom("hermitian", 1, cp.lambda_min),
    "lambda_sum_largest": Atom("hermitian", 1, lambda M: cp.lambda_sum_largest(M, 2)),
    "log_det": Atom("definite", 0, cp.log_det),
    "tr_inv": Atom("definite", -1, cp.tr_inv, lambda M: trace_of_fraction(identity(M), M)),
    "matrix_frac": Atom(
        "definite", -1, lambda M: cp.matrix_frac(ramp(M.shape[0]), M), lambda M: trace_of_fraction(column(M), M)
    ),
    "matrix_frac of a variable": Atom(
        "definite", 1, lambda M: cp.matrix_frac(M[1:, :1], M[1:, 1:]), lambda M: trace_of_fraction(M[1:, :1], M[1:, 1:])
    ),
    # The rest are monotone, so their arguments may hold further atoms.
    "max": Atom("convex_vector", 1, cp.max),
    "maximum": Atom("convex_vector", 1, lambda x: cp.sum(cp.maximum(x[1:], x[0]))),
    "sum_largest": Atom("convex_vector", 1, lambda x: cp.sum_largest(x, 2)),
    "exp": Atom("convex_vector", None, lambda x: cp.sum(cp.exp(x - 1))),
    "log_sum_exp": Atom("convex_vector", None, cp.log_sum_exp),
    "logistic": Atom("convex_vector", None, summed(cp.logistic)),
    "square of pos": Atom("convex_vector", 2, lambda x: cp.sum(cp.square(cp.pos(x)))),
    "norm of pos": Atom("convex_vector", 1, lambda x: cp.norm(cp.pos(x))),
    "min": Atom("concave_vector", 1, cp.min),
    "minimum": Atom("concave_vector", 1, lambda x: cp.sum(cp.minimum(x[1:], x[0]))),
    "log": Atom("positive_concave_vector", 0, summed(cp.log)),
    "log1p": Atom("concave_vector", None, lambda x: cp.sum(cp.log1p(3 * x))),
    "sqrt": Atom("positive_concave_vector", 0.5, summed(cp.sqrt)),
    "power 0.3 by its own cone": Atom("positive_concave_vector", 0.3, summed(cp.power, 0.3, approx=False)),
    "geo_mean": Atom("positive_concave_vector", 1, cp.geo_mean),
    "inv_pos": Atom("positive_concave_vector", -1, summed(cp.inv_pos)),
    "power -2": Atom("positive_concave_vector", -2, summed(cp.power, -2)),
}
