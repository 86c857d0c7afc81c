"""What was written against a release, or stored by it, keeps working."""

import csv
import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from pytest import approx
from released.record import AXES, CALLS, H, larger_model, numbers, run, surface
from support import run_python

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def assert_same_numbers(thing, expected, rtol):
    found = numbers(thing)
    for field, want in expected.items():
        assert found[field] == approx(want, abs=rtol * np.abs(want).max()), field


def test_the_first_release_is_on_record():
    assert "11ba809" in [folder.name for folder in RELEASES]


def test_names_fields_and_flags_remain(release):
    then, now = stored(release, "surface"), surface()
    assert set(then["names"]) <= set(now["names"])
    for kind in ("fields", "flags"):
        for name, had in then[kind].items():
            assert set(had) <= set(now[kind][name]), name


def test_parameters_keep_their_places_and_defaults(release):
    now = surface()["parameters"]
    for function, parameters in stored(release, "surface")["parameters"].items():
        current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now[function])}
        for place, (name, kind, default) in enumerate(parameters):
            assert kind == "KEYWORD_ONLY" or current[name][:2] == (place, kind), (function, name)
            assert "_empty" in default or current[name][2] == default, (function, name)
        added = current.keys() - {name for name, _, _ in parameters}
        assert not [name for name in added if "_empty" in current[name][2]], function


@pytest.mark.parametrize("name", CALLS)
def test_calls_give_the_same_answers(release, name):
    """A gap of 1e-8 pins the covariances down to about its root."""
    assert_same_numbers(CALLS[name](), stored(release, "numbers")[name], 1e-3)


@pytest.mark.parametrize("name", CALLS)
def test_pickles_open_whole(release, name):
    thing = pickle.loads((release / f"{name}.pickle").read_bytes())
    assert type(thing) is type(CALLS[name]()) and repr(thing)
    for copy in (thing, pickle.loads(pickle.dumps(thing))):
        assert_same_numbers(copy, stored(release, "numbers")[name], 1e-9)


def test_pickles_that_hold_computed_fields_open(release):
    for name, thing in pickle.loads((release / "read_before.pickle").read_bytes()).items():
        assert_same_numbers(thing, stored(release, "numbers")[name], 1e-9)


def test_unpickled_results_still_compute(release):
    result, batch, prob = (
        pickle.loads((release / f"{name}.pickle").read_bytes()) for name in ("result", "batch", "problem")
    )
    assert (result.status, result.history.value[-1]) == ("optimal", result.value)
    assert result.downlink().value == approx(result.value)
    assert batch[1, 0].downlink().value == approx(batch.value[1, 0]) and (batch.status == "optimal").all()
    value = prob.value
    assert sum(np.trace(q.value).real for q in prob.Q) == approx(4)
    assert [prob.solve(method="cgp"), prob.solve(solver="CLARABEL")] == approx([value] * 2)


def test_a_pickled_model_still_solves(release):
    path = release / f"model-cvxpy-{cp.__version__}.pickle"
    if not path.exists():
        pytest.skip("CVXPY's own objects do not carry over between its versions")
    done = run_python(f"""
        import pickle
        from cvxpy.lin_ops.lin_utils import ID_COUNTER
        ID_COUNTER.count = 10**9  # CVXPY would give new variables the ids of the stored ones
        prob = pickle.load(open({str(path)!r}, "rb"))
        print(prob.solve(method="cgp"), prob.solve(solver="CLARABEL"))
    """)
    assert list(map(float, done.stdout.split())) == approx([larger_model().solve(method="cgp")] * 2)


def test_pickles_open_before_the_package_is_imported(release):
    done = run_python(f"import pickle; print(pickle.load(open({str(release / 'batch.pickle')!r}, 'rb')).shape)")
    assert done.stdout.strip() == "(2, 2)"


def test_out_files_give_a_start(release):
    words = "solve", release / "channels.npz", *AXES, "--power", 4, "--start", release / "out.npz"
    rows = json.loads(run(*words, "--tol", 1e-7, "--json"))["rows"]
    assert [row["iterations"] for row in rows] == [0] * len(H)
    assert [row["nats"] for row in rows] == approx(np.load(release / "out.npz")["nats"])


def columns_of(path):
    if path.suffix == ".csv":
        rows = list(csv.DictReader(path.read_text().splitlines()))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
    fields = np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path, squeeze_me=True)
    return {name: np.asarray(fields[name]) for name in fields if not name.startswith("__")}


@pytest.mark.parametrize("name", ["out.npz", "out.mat", "out.csv"])
def test_out_files_keep_their_fields(release, name, tmp_path):
    run("solve", release / "channels.npz", *AXES, "--power", 4, "--out", tmp_path / name)
    now = columns_of(tmp_path / name)
    for field, then in columns_of(release / name).items():
        assert now[field].shape == then.shape, field
        if field == "status":
            assert now[field].tolist() == then.tolist()
        elif field not in ("units", "iterations", "format_version"):
            assert now[field].astype(complex) == approx(then.astype(complex), abs=1e-3), field
