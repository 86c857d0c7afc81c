"""Stores what a release returns, writes and shows. With it installed: python tests/released/record.py COMMIT

Under each further version of CVXPY that the tests run on, the same command adds only the pickled models.
"""

import contextlib
import io
import json
import pickle
import re
import subprocess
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


def model_of_a_region():
    power = cp.Parameter(nonneg=True, value=4.0)
    cell = cm.RateRegion(H[0], power, user_power=2.0)
    prob = cp.Problem(cp.Maximize(cp.sum(cp.log(cell.rates))), cell.constraints)
    prob.solve(method="cgp")
    return cp.Problem(prob.objective, prob.constraints)


def model_with_parameters():
    cell = cm.SumPowerMAC(H[0], 4.0, weights=cp.Parameter(3, nonneg=True, value=np.arange(1.0, 4)))
    return cp.Problem(cp.Maximize(cell.rate), [*cell.constraints, cp.real(cp.trace(cell.Q[0])) <= 1])


def by_hand(limits):
    """The result of a link on two tones, under these limits on its covariances."""
    Q = [cp.Variable((3, 3), hermitian=True) for _ in H]
    rate = sum(cp.log_det(np.eye(2) + h @ q @ h.conj().T) for h, q in zip(H[:, 0], Q, strict=True))
    prob = cp.Problem(cp.Maximize(rate), [*limits(Q), *(q >> 0 for q in Q)])
    prob.solve(method="cgp")
    return prob.solver_stats.extra_stats


MODELS = {"model": larger_model, "region-model": model_of_a_region, "parametric-model": model_with_parameters}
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
    "batch_of_tones": lambda: cm.solve_batch(H[None], [1.0, 4.0], weights=[[3, 1, 2], [1, 2, 3]], tones=True),
    "batch_of_none": lambda: cm.solve_batch(H[0], 4.0),
    "batch_link": lambda: cm.solve_batch(H, 4.0, weights=[1, 3, 2]).downlink(),
    "schedule": lambda: cm.fair_rates(H, 4.0, alpha=np.inf, tones=True),
    "targets": lambda: cm.min_power(H[0], rates=[0.5, 1, 1.5], user_power=50.0),
    "uplink": lambda: cm.solve_uplink([H[0, 0].T, H[0, 1, :1].T], 2.0, weights=[1, 2]),
    "uplink_of_tones": lambda: cm.solve_uplink(H.mT, 2.0, tones=True),
    "wmmse": lambda: cm.wmmse(H, 4.0),
    "tones_by_hand": lambda: by_hand(lambda Q: [cp.real(cp.trace(sum(Q))) <= 4]),
}
OPENED_ONLY = {"limits_by_hand": lambda: by_hand(lambda Q: [cp.real(cp.diag(sum(Q))) <= 1])}
"""A later release may answer these with another kind of result."""

NUMBERS = (
    "value", "bits", "upper_bound", "marginal", "power", "rates", "spent", "Q", "gradient", "covariances",
    "prices", "weights", "order", "interval", "agrees", "orders", "shares", "lower_bound",
)  # fmt: skip
AXES = "--axes", "draw user rx tx"
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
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


def record_manual(folder, commit):
    """The Python examples of each page, as one script."""

    def git(*words):
        return subprocess.check_output(["git", "-C", folder, *words], text=True, encoding="utf-8")

    pages = ["README.md", *git("ls-tree", "--full-tree", "--name-only", commit, "docs/").split()]
    examples = {page: EXAMPLE.findall(git("show", f"{commit}:{page}")) for page in pages if page.endswith(".md")}
    scripts = {page: "\n".join(blocks) for page, blocks in examples.items() if blocks}
    (folder / "manual.json").write_text(json.dumps(scripts, indent=1) + "\n")


def record_models(folder):
    for name, model in MODELS.items():
        with contextlib.suppress(AttributeError, TypeError):  # an early release lacks some
            (folder / f"{name}-cvxpy-{cp.__version__}.pickle").write_bytes(pickle.dumps(model()))


def record(folder):
    folder.mkdir()
    things = {name: call() for name, call in (CALLS | OPENED_ONLY).items()}
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    expected = {name: numbers(thing) for name, thing in things.items()}
    (folder / "numbers.json").write_text(json.dumps(expected) + "\n")
    # Pickled once its fields have been read, a result holds them too.
    (folder / "read_before.pickle").write_bytes(pickle.dumps({n: x for n, x in things.items() if n != "problem"}))
    np.savez(folder / "channels.npz", H=H)
    for name in OUT_FILES:
        run("solve", folder / "channels.npz", *AXES, "--power", 4, "--out", folder / name)
    record_manual(folder, folder.name)


if __name__ == "__main__":
    release = Path(__file__).parent / sys.argv[1]
    if not release.exists():
        record(release)
    record_models(release)
