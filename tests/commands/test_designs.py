"""What ``solve --out`` stores can be transmitted, and what it reads beside the channels is read rightly."""

import csv
import shlex

import h5py
import numpy as np
import pytest
from pytest import approx
from reference import dagger, downlink_objective, gaussian, uplink_rates_through
from scipy.io import loadmat, savemat

import cvx_mimo as cm
from cvx_mimo.cli import main

H = cm.rayleigh(3, 2, 4, draws=4, rng=0).reshape(2, 2, 3, 2, 4)


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("H.npz", H=H)


CELL = "H.npz --axes draw,tone,user,rx,tx"


def run(flags, file=CELL, code=0):
    assert main(shlex.split(f"solve {file} {flags}")) == code


def stored(flags, file=CELL):
    run(f"{flags} --out out.npz --force", file)
    return dict(np.load("out.npz"))


def cells(matrices):
    array = np.empty(len(matrices), object)
    array[:] = list(matrices)
    return array


@pytest.mark.parametrize("tones", ["", "--tones"])
@pytest.mark.parametrize("limit", ["--power 8", "--power 8 --verbose", "--antenna-power 1 2 3 4 --power 8"])
def test_the_precoders_give_the_rates(limit, tones):
    out = stored(f"{limit} {tones} --weights 1 3 2 --noise 0.5")
    for index, nats in zip(np.ndindex(out["order"].shape[:-1]), out["nats"], strict=True):
        h, W = H[index].reshape(-1, 3, 2, 4), out["precoders"][index].reshape(-1, 3, 4, 2)
        rates = sum(map(downlink_objective, h, W @ dagger(W) / 0.5, [out["order"][index]] * 2))
        assert out["rates_nats"][index] == approx(rates) and rates @ [1, 3, 2] == approx(nats)
        sent = (np.abs(W) ** 2).sum(axis=(0, 1, 3))
        assert sent.sum() == approx(8, rel=1e-5) and ("antenna" not in limit or all(sent <= [1, 2, 3, 4 + 1e-9]))


@pytest.mark.parametrize("tones", ["", "--tones"])
def test_the_uplinks_filters_give_the_rates(tones):
    out = stored(f"--user-power 1 2 3 --weights 1 3 2 --noise 0.5 0.5 0.5 {tones} --entry 1")
    assert "precoders" not in out and out["decoding_order"].reshape(-1, 3)[0].tolist() == [0, 2, 1]
    V, U = out["uplink_precoders"], out["uplink_receivers"]
    rates = np.array([uplink_rates_through(dagger(H[1, n]), V[n], U[n], [0, 2, 1], 0.5 * np.eye(4)) for n in (0, 1)])
    assert out["rates_nats"] == approx(rates.sum(axis=0) if tones else rates)
    last = dagger(H[1, 0, 1]) @ V[0, 1]
    assert U[0, 1] == approx(np.linalg.solve(0.5 * np.eye(4) + last @ dagger(last), last))


@pytest.mark.parametrize("flags", ["--entry 0", "--entry 0 --validate", "--entry 0 --tones", "--entry 0 --verbose"])
def test_an_uplinks_noise_covariance_is_the_base_stations(rng, flags):
    """The base station has as many antennas as a user, so the shape does not tell whose it is."""
    np.savez("H.npz", H=H[..., :2])
    G, tones = dagger(H[0, ..., :2]), "--tones" in flags
    root = gaussian(rng, *[2] * (2 + tones))
    np.save("N.npy", N := root @ dagger(root) + np.eye(2))
    out = stored(f"--user-power 1 2 3 --noise-cov N.npy {flags}")
    want = [cm.solve_uplink(each, [1, 2, 3], noise_cov=N, tones=tones).value for each in ([G] if tones else G)]
    assert out["nats"] == approx(want)

    order = out["decoding_order"].reshape(-1, 3)[0]
    by_tone = zip(G, out["uplink_precoders"], out["uplink_receivers"], np.broadcast_to(N, (2, 2, 2)), strict=True)
    rates = np.array([uplink_rates_through(g, V, U, order, noise) for g, V, U, noise in by_tone])
    assert out["rates_nats"] == approx(rates.sum(axis=0) if tones else rates)


def test_each_slot_of_an_uplinks_schedule_has_its_receivers():
    np.save("N.npy", N := np.eye(4) + np.outer([1, 1j, 0, 2], [1, -1j, 0, 2]))
    out = stored("--user-power 2 --fair max-min --entry 0 1 --noise-cov N.npy")
    slots = zip(out["uplink_receivers"], out["decoding_orders"], strict=True)
    rates = [uplink_rates_through(dagger(H[0, 1]), out["uplink_precoders"], *slot, N) for slot in slots]
    assert len(rates) > 1 and out["shares"] @ rates == approx(out["rates_nats"])


@pytest.mark.parametrize("limit", ["--power 5", "--user-power 2", "--antenna-power 1"])
def test_unequal_users_are_padded(limit):
    users = [H[0, 0, 0, :1], H[0, 0, 1]]
    noise_cov = 2 * np.eye(4) if "user" in limit else cells([2 * np.eye(1), 2 * np.eye(2)])
    savemat("ragged.mat", {"H": cells(users), "noise_cov": noise_cov})
    out = stored(f'--variable H --axes "rx tx" {limit} --noise-cov ragged.mat', "ragged.mat")
    assert out["nats"] == approx(stored(f'--variable H --axes "rx tx" {limit} --noise 2', "ragged.mat")["nats"])
    beams = out.get("precoders", out.get("uplink_receivers"))
    assert beams.shape == (2, 4, 2) and not beams[0, :, 1].any()


def test_matlab_gets_no_integers_and_csv_gets_the_rates():
    run("--power 8 --validate --entry 0 0 --out r.mat")
    run("--power 8 --entry 0 0 --out r.csv")
    fields = loadmat("r.mat")
    assert {fields[name].dtype for name in ("order", "iterations", "entry_0", "format_version")} == {np.dtype(float)}
    with open("r.csv") as file:
        (row,) = csv.DictReader(file)
    assert [float(row[f"rates_nats_{user}"]) for user in range(3)] == approx(fields["rates_nats"].ravel())


@pytest.mark.parametrize("rx", [1, 2])
def test_a_start_that_matlab_saved_again(rx):
    np.savez("H.npz", H=H[..., :rx, :])
    run("--power 8 --out r.mat")
    savemat("again.mat", {"Q": loadmat("r.mat")["Q"].squeeze(), "format_version": 1.0})
    for flags in ("--start r.mat", "--start again.mat", "--start again.mat --entry 1"):
        assert not stored(f"--power 8 --tol 1e-7 {flags}")["iterations"].any()
    savemat("later.mat", {"Q": 0, "format_version": 2})
    run("--power 8 --start later.mat", code=2)


@pytest.mark.parametrize("users", [2, 3])
def test_noise_covariances_in_every_format(rng, users):
    np.savez("H.npz", H=H[0, 0, :users])
    root = gaussian(rng, users, 2, 2)
    N = root @ dagger(root) + np.eye(2)
    np.save("N.npy", N)
    np.savetxt("one.csv", N[0], delimiter=",")
    savemat("pages.mat", {"R": N.transpose(1, 2, 0), "note": "measured"})
    savemat("cells.mat", {"R": cells(N)})
    with h5py.File("N.h5", "w") as file:
        file.update(noise_cov=N, H=H)
    for name in ("N.npy", "one.csv", "pages.mat", "cells.mat", "N.h5"):
        want = cm.solve(H[0, 0, :users], 3, noise_cov=N[[0] * users] if name == "one.csv" else N)
        assert stored(f"--power 3 --noise-cov {name}", "H.npz --axes user,rx,tx")["nats"] == approx(want.value), name


@pytest.mark.parametrize(
    "flags, message, code",
    [
        ("--antenna-power 1 --user-power 1", "cannot go with --user-power", 2),
        ("--antenna-power 1 --fair --user-power 1", "cannot go with both --antenna-power and --user-power", 2),
        ("--antenna-power 1 --validate", "cannot go with --validate", 2),
        ("--antenna-power 1 2", "antenna_power", 2),
        ("--power 1 --noise-cov H.npz", "(rx, rx, users) or cells", 2),
        ("--power 1 --start H.npz", "--start needs", 2),
        ("--user-power 1 --noise-cov N.npy", "the base station's covariance (4, 4)", 2),
        ("--user-power 1 --noise-cov N.npy --noise 2", "not both", 2),
    ],
)
def test_messages(capsys, flags, message, code):
    np.save("N.npy", np.eye(2))
    run(flags, code=code)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("aim", ["--fair", "--fair max-min --power 3", "--rates 1"])
def test_every_slot_keeps_the_antennas_limits(aim):
    out = stored(f"--antenna-power 0.1 1 2 3 {aim}")
    sent = (np.abs(out["precoders"]) ** 2).sum(axis=(-3, -1))
    assert np.all(sent <= np.array([0.1, 1, 2, 3]) * (1 + 1e-9)) and sent[..., 0].max() == approx(0.1, rel=1e-4)
    assert out["antenna_prices"].shape == (2, 2, 4) and "Q" not in out


def test_a_sweep_keeps_the_antennas_limits_for_every_curve():
    flags = "sweep --rayleigh 1 1 3 --draws 2 --power 1e-3 100 --antenna-power 1 --baselines --out out.npz"
    assert main(flags.split()) == 0
    gains, out = np.abs(cm.rayleigh(1, 1, 3, draws=2, rng=0)).reshape(2, 3), np.load("out.npz")
    want = np.log1p(np.column_stack([1e-3 * (gains**2).sum(axis=1), gains.sum(axis=1) ** 2]))
    for name in ("capacity", "zero_forcing", "greedy_zero_forcing", "rzf", "wmmse", "best_user"):
        assert out[f"{name}_each_draw_nats"] == approx(want, rel=1e-4), name
