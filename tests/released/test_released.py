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
from released.record import AXES, CALLS, MODELS, H, numbers, run
from support import run_python

import cvx_mimo as cm

LAST = "08cf16b"
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/numbers.json"))
MANUAL = json.loads((Path(__file__).parent / LAST / "manual.json").read_text())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def assert_same_numbers(thing, expected, rtol):
    found = numbers(thing)
    for field, want in expected.items():
        assert found[field] == approx(want, abs=rtol * np.abs(want).max()), field


def test_every_release_is_on_record():
    assert {"11ba809", LAST} <= {folder.name for folder in RELEASES}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", MANUAL)
def test_the_examples_of_the_released_manual_run(page, monkeypatch, tmp_path):
    if "import torch" in MANUAL[page]:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    names = {}
    # One example prints the warning for a model that was refused then, and is solved now.
    exec(MANUAL[page].replace("caught[0].message", "caught"), names)
    assert len(names) > 1


def test_calls_give_the_same_answers(release):
    """A gap of 1e-8 pins the covariances down to about its root."""
    for name, expected in stored(release, "numbers").items():
        if name in CALLS:
            assert_same_numbers(CALLS[name](), expected, 1e-3)


def test_pickles_open_whole(release):
    for name, expected in stored(release, "numbers").items():
        thing = pickle.loads((release / f"{name}.pickle").read_bytes())
        assert type(thing) is (type(CALLS[name]()) if name in CALLS else cm.Result) and repr(thing)
        for copy in (thing, pickle.loads(pickle.dumps(thing))):
            assert_same_numbers(copy, expected, 1e-9)


@pytest.mark.parametrize("name", CALLS | MODELS)
def test_new_pickles_name_no_private_module(name):
    assert b"cvx_mimo._" not in pickle.dumps((CALLS | MODELS)[name]())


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


def test_pickled_models_still_solve(release):
    """CVXPY's own objects do not carry over between its versions, so each that the tests run on needs a record."""
    series = cp.__version__.rpartition(".")[0]
    paths = {name: path for name in MODELS for path in release.glob(f"{name}-cvxpy-{series}.*.pickle")}
    assert paths, f"record this release under CVXPY {cp.__version__}"
    done = run_python(f"""
        import pickle
        from cvxpy.lin_ops.lin_utils import ID_COUNTER
        ID_COUNTER.count = 10**9  # CVXPY would give new variables the ids of the stored ones
        for path in {list(map(str, paths.values()))!r}:
            prob = pickle.load(open(path, "rb"))
            print(prob.solve(method="cgp"), prob.solve(solver="CLARABEL"))
    """)
    expected = np.repeat([MODELS[name]().solve(method="cgp") for name in paths], 2)
    assert list(map(float, done.stdout.split())) == approx(expected, rel=1e-5), done.stderr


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
