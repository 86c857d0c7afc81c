"""Stores what a release returns and writes. With that release installed: python tests/released/record.py COMMIT"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvx_mimo as cm
from cvx_mimo.cli import main as command

H = np.random.default_rng(5).normal(size=(2, 3, 2, 3, 2)) @ [1, 1j]
NOISE_COV = np.eye(2) + H[1] @ H[1].conj().mT


def solved_problem():
    prob = cm.SumPowerMAC(H[0], 4.0, weights=[1, 2, 3])
    prob.solve(method="cgp")
    return prob


def larger_model():
    p = cp.Variable(2)
    cell = cm.SumPowerMAC(H[0], p[0], user_power=2.0)
    return cp.Problem(cp.Maximize(cell.rate + cm.sum_capacity(H[1], p[1])), [cp.sum(p) <= 4, *cell.constraints])


CALLS = {
    "result": lambda: cm.solve(H[0], 4.0, noise_cov=NOISE_COV, history=True),
    "unequal": lambda: cm.solve([H[0, 0].real, H[0, 1, :1].real], 4.0, noise=[1, 2], weights=[2, 1]),
    "capped": lambda: cm.solve(H[0], None, user_power=[1, 2, 3]),
    "tones": lambda: cm.solve_tones(H, 4.0),
    "least_power": lambda: cm.min_power(H[0], sum_rate=3.0),
    "link": lambda: cm.solve(H[0], 4.0).downlink([2, 0, 1]),
    "link_of_tones": lambda: cm.solve_tones(H, 4.0).downlink(),
    "zero_forcing": lambda: cm.zero_forcing(H[0, :, :1], 4.0),
    "limited": lambda: cm.solve_downlink(H[0], antenna_power=1.0),
    "batch": lambda: cm.solve_batch(H[:, None], [1.0, 4.0], noise=0.5, weights=[3, 1, 2]),
    "part_of_batch": lambda: cm.solve_batch(H[:, None], [1.0, 4.0], user_power=2.0)[:, 1],
    "lean_batch": lambda: cm.solve_batch(H, 4.0, keep_Q=False),
    "lean_result": lambda: cm.solve_batch(H, 4.0, keep_Q=False)[1],
    "region": lambda: cm.capacity_region(H[0, :2], 4.0, points=5),
    "report": lambda: cm.validate(cm.SumPowerMAC(H[0], 4.0), solvers=["CLARABEL"]),
    "problem": solved_problem,
}
NUMBERS = (
    "value", "bits", "upper_bound", "marginal", "power", "rates", "spent", "Q", "gradient", "covariances",
    "prices", "weights", "order", "interval", "agrees",
)  # fmt: skip
AXES = "--axes", "draw user rx tx"
OUT_FILES = ("out.npz", "out.mat", "out.csv")


def run(*words):
    """What the command prints."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        assert command([str(word) for word in words]) == 0
    return printed.getvalue()


def numbers(thing):
    """Every numeric field that `thing` has, as a flat list of real numbers."""
    if isinstance(thing, cm.SumPowerMAC):
        thing = thing.solver_stats.extra_stats
    found = {}
    for field in NUMBERS:
        with contextlib.suppress(AttributeError, ValueError):  # it has no such field, or left Q out
            if (value := getattr(thing, field)) is not None:
                parts = value if isinstance(value, tuple) else [value]
                found[field] = np.concatenate([np.ravel(part) for part in parts]).astype(complex).view(float).tolist()
    return found


def surface():
    """The public names with their parameters, the fields of what they return, and the command's flags."""
    public = {name: getattr(cm, name) for name in cm.__all__}
    public |= {f"plots.{name}": getattr(cm.plots, name) for name in cm.plots.__all__}
    parameters = {
        name: [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(thing).parameters.values()]
        for name, thing in public.items()
        if inspect.isfunction(thing) or thing is cm.SumPowerMAC
    }
    fields = {
        name: [field for field in dir(call()) if not field.startswith("_") and field != "of"]
        for name, call in CALLS.items()
        if name != "problem"  # most of its fields are CVXPY's
    }
    flags = {
        verb: sorted(set(re.findall(r"(?m)^  (--[a-z-]+)", run(verb, "--help"))))
        for verb in ("inspect", "solve", "sweep")
    }
    return {"names": list(public), "parameters": parameters, "fields": fields, "flags": flags}


def record(folder):
    folder.mkdir()
    things = {name: call() for name, call in CALLS.items()}
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    expected = {name: numbers(thing) for name, thing in things.items()}
    (folder / "numbers.json").write_text(json.dumps(expected) + "\n")
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")
    # Pickled once its fields have been read, a result holds them too.
    (folder / "read_before.pickle").write_bytes(pickle.dumps({n: x for n, x in things.items() if n != "problem"}))
    (folder / f"model-cvxpy-{cp.__version__}.pickle").write_bytes(pickle.dumps(larger_model()))
    np.savez(folder / "channels.npz", H=H)
    for name in OUT_FILES:
        run("solve", folder / "channels.npz", *AXES, "--power", 4, "--out", folder / name)


if __name__ == "__main__":
    record(Path(__file__).parent / sys.argv[1])
