"""What every public name offers alike."""

import dataclasses
import inspect
import pickle
import types
import typing
import warnings

import numpy as np
import pytest

import cvx_mimo as cm

H = cm.rayleigh(2, 2, 4, rng=0)
PUBLIC = [getattr(cm, name) for name in cm.__all__] + [getattr(cm.plots, name) for name in cm.plots.__all__]
FUNCTIONS = [thing for thing in PUBLIC if inspect.isfunction(thing)]
RESULT_TYPES = [thing for thing in PUBLIC if dataclasses.is_dataclass(thing)]


def through_cvxpy(**limits):
    prob = cm.SumPowerMAC(H, 10.0)
    prob.solve(method="cgp", **limits)
    return prob.solver_stats.extra_stats


ITERATING = {
    "solve": lambda **limits: cm.solve(H, 10.0, **limits),
    "solve_tones": lambda **limits: cm.solve_tones([H, H[::-1] / 3], 10.0, **limits),
    "solve_batch": lambda **limits: cm.solve_batch(H[None], 10.0, **limits)[0],
    "solve_downlink": lambda **limits: cm.solve_downlink(H, antenna_power=[1, 2, 3, 4], **limits),
    "solve_uplink": lambda **limits: cm.solve_uplink(H.mT, [1.0, 9.0], **limits),
    "min_power": lambda **limits: cm.min_power(H, sum_rate=5.0, **limits),
    "min_power(rates=)": lambda **limits: cm.min_power(H, rates=[1.0, 4.0], **limits),
    "fair_rates": lambda **limits: cm.fair_rates(H, 10.0, **limits),
    "capacity_region": lambda **limits: cm.capacity_region(H, 10.0, points=5, **limits),
    "cgp": through_cvxpy,
}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_help_is_short_and_says_what_is_returned_and_raised(function):
    assert len(str(inspect.signature(function))) < 700
    assert "Returns:" in function.__doc__ and "Raises:" in function.__doc__


@pytest.mark.parametrize("function", [f for f in FUNCTIONS if f.__module__ != "cvx_mimo.plots"])
def test_returned_types_are_exported(function):
    returned = typing.get_type_hints(function)["return"]
    for kind in typing.get_args(returned) if isinstance(returned, types.UnionType) else [returned]:
        assert kind is not typing.Any
        assert not getattr(kind, "__module__", "").startswith("cvx_mimo") or kind in PUBLIC


@pytest.mark.parametrize("kind", RESULT_TYPES, ids=lambda kind: kind.__name__)
def test_every_field_is_described(kind):
    described = "".join(base.__doc__ or "" for base in kind.__mro__)
    for field in dataclasses.fields(kind):
        assert field.name.startswith("_") or f"{field.name}: " in described
    for name, member in vars(kind).items():
        assert name.startswith("_") or member.__doc__, name


@pytest.mark.filterwarnings("ignore:cgp ended", "ignore::cvx_mimo.UncertifiedWarning")
@pytest.mark.parametrize("name", ITERATING)
def test_every_iterating_call_takes_the_same_limits(name, capsys):
    call = ITERATING[name]
    assert call(tol=1e-3, max_iters=None, time_limit=None).status == "optimal" and not capsys.readouterr().out
    assert call(max_iters=1).status == "iteration_limit"
    assert call(time_limit=0).status == "time_limit"
    assert call(verbose=True).status == "optimal" and capsys.readouterr().out
    for argument in ("tol", "max_iters", "time_limit"):
        with pytest.raises(ValueError, match=argument):
            call(**{argument: -1})


ON_ARRAYS = {name: call for name, call in ITERATING.items() if name != "cgp"} | {
    "a batch of several": lambda **limits: cm.solve_batch([H, 2 * H, 0 * H], 10.0, workers=2, **limits),
    "wmmse": lambda **limits: cm.wmmse(np.array([H, 2 * H]), 10.0, **limits),
}


@pytest.mark.parametrize("limit, value", [("max_iters", 1), ("time_limit", 0)])
@pytest.mark.parametrize("name", ON_ARRAYS)
def test_a_call_that_is_cut_short_warns_its_caller_once(name, limit, value, recwarn):
    call = ON_ARRAYS[name]
    call()
    assert not recwarn
    with pytest.warns(cm.UncertifiedWarning, match=f"raise {limit}") as caught:
        call(**{limit: value})
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, call.__code__.co_firstlineno)]


def test_a_batch_counts_what_it_left_unproven():
    with pytest.warns(UserWarning, match="2 of 3 problems: 2 as iteration_limit"):
        cm.solve_batch([H, 2 * H, 0 * H], 10.0, max_iters=1)


def test_a_stalled_solve_warns():
    with pytest.warns(cm.UncertifiedWarning, match="stalled"):
        assert cm.fair_rates(H, 10.0, tol=1e-17).status == "stalled"


def test_the_warning_obeys_the_callers_filters():
    with warnings.catch_warnings(record=True, action="default") as caught:
        for _ in range(2):
            cm.solve(H, 10.0, max_iters=1)
        warnings.filterwarnings("error", category=cm.UncertifiedWarning, module=__name__)
        with pytest.raises(cm.UncertifiedWarning):
            cm.solve(H, 10.0, max_iters=1)
    assert len(caught) == 1


def test_a_region_that_is_cut_short_warns_and_is_still_true():
    with pytest.warns(cm.UncertifiedWarning, match="iteration_limit"):
        region = cm.capacity_region(H, 10.0, points=5, max_iters=0)
    for rates, weights, bound in zip(region.rates, region.weights, region.upper_bound, strict=True):
        assert rates @ weights <= cm.solve(H, 10.0, weights=weights).value <= bound


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_a_search_for_the_least_power_that_is_cut_short_stays_below_it():
    short, whole = cm.min_power(H, sum_rate=5.0, max_iters=1), cm.min_power(H, sum_rate=5.0)
    assert 0 < short.power < whole.power and short.value < 5


def test_validate_holds_a_cut_short_solve_against_cgp():
    report = cm.validate(cm.SumPowerMAC(H, 10.0), solvers=["CLARABEL"], max_iters=0)
    assert "not proven optimal" in report.rows[0].verdict


def test_a_pickle_from_a_later_version_is_refused():
    restore, (name, version, fields) = cm.solve(H, 10.0).__reduce_ex__(5)
    with pytest.raises(ValueError, match="upgrade"):
        restore(name, version + 1, fields)


@pytest.mark.parametrize("name", ON_ARRAYS)
def test_each_result_prints_its_own_name(name):
    result = ON_ARRAYS[name]()
    assert repr(result).startswith(f"{type(result).__name__}(")


@pytest.mark.parametrize("name", ITERATING)
def test_certified_results_share_their_words(name):
    result = ITERATING[name]()
    assert np.all(result.value <= result.upper_bound) and result.iterations > 0 and result.algorithm


def test_unpickled_arrays_are_read_only():
    link = pickle.loads(pickle.dumps(cm.solve(H, 10.0).downlink(), protocol=4))
    assert isinstance(link.rates, np.ndarray) and not link.rates.flags.writeable
