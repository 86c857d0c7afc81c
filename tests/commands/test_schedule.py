import csv
import json
import shlex

import numpy as np
import pytest
from pytest import approx

import cvx_mimo as cm
from cvx_mimo.cli import main

H = cm.rayleigh(3, 2, 4, draws=4, rng=0)
H[0, 1] = H[0, 0]


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("H.npz", H=H)


def run(flags):
    return main(shlex.split(f"solve H.npz --axes draw,user,rx,tx {flags}"))


def test_the_stored_precoders_give_the_stored_rates():
    assert run("--power 10 --fair max-min --weights 1 1 2 --out fair.npz") == 0
    stored = np.load("fair.npz")
    for h, shares, orders, precoders, rates in zip(
        H, *(stored[name] for name in ("shares", "orders", "precoders", "rates_nats")), strict=True
    ):
        slots = [cm.downlink_rates(h, W, order=order) for W, order in zip(precoders, orders, strict=True)]
        assert shares @ slots == approx(rates) == cm.fair_rates(h, 10, alpha=np.inf, weights=[1, 1, 2]).rates


def test_targets_on_tones_in_json_and_csv(capsys):
    assert run("--tones --rates 4 0 2 --user-power 9 --json --out least.csv") == 0
    (row,), want = json.loads(capsys.readouterr().out)["rows"], cm.min_power(H, rates=[4, 0, 2], tones=True)
    with open("least.csv") as file:
        (line,) = csv.DictReader(file)
    assert [row["power"], float(line["power"])] == approx([want.power] * 2)
    assert row["rates_nats"] == [float(line[f"rates_nats_{user}"]) for user in range(3)] == approx([4, 0, 2], rel=1e-5)


def test_one_entry_lists_its_users(capsys):
    assert run("--entry 1 --power 10 --fair --plot users.png") == 0
    rates = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[-3:]]
    assert rates == approx(cm.fair_rates(H[1], 10).rates, rel=1e-5)


@pytest.mark.parametrize(
    "flags, message",
    [("--rates 1 --power 3", "--power"), ("--fair 2 --power 3 --validate", "--validate"), ("--rates 1 2", "rates")],
)
def test_refusals(flags, message, capsys):
    assert run(flags) == 2 and message in capsys.readouterr().err
