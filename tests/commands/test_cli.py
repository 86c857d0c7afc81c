import csv
import json
import os
import re
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
from pytest import approx
from support import run_python

import cvx_mimo as cm
from cvx_mimo.cli import main

H = cm.rayleigh(2, 2, 4, draws=3, rng=0)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("H.npz", H=H)

    def call(line, code=0):
        if re.match(r"(solve|sweep) \w+\.npz", line) and "--axes" not in line:
            line += " --axes draw,user,rx,tx"
        assert main(shlex.split(line)) == code
        printed = capsys.readouterr()
        return json.loads(printed.out)["rows"] if "--json" in line and code < 2 else printed

    return call


def test_demo(run):
    assert "All solvers agree" in run("demo").out


def test_solve_prints_a_row_for_each_entry(run):
    lines = run("solve H.npz --power-db 10 --noise 0.5 2").out.splitlines()[2:]
    assert [float(line.split()[2]) for line in lines] == approx([cm.solve(h, 10, noise=[0.5, 2]).value for h in H])


@pytest.mark.parametrize(
    "flags, want",
    [
        ("--entry 1 --weights 1 3 --validate", lambda: cm.solve(H[1], 4, weights=[1, 3])),
        ("--entry 2 --user-power 1 --verbose", lambda: cm.solve(H[2], 4, user_power=1)),
        ("--entry 0 --algorithm iwf-hybrid --option full_steps=2", lambda: cm.solve(H[0], 4)),
        ("--entry 0 --noise-cov N.npy", lambda: cm.solve(H[0], 4, noise=3)),
        ("--tones --noise-db 10", lambda: cm.solve_tones(H, 4, noise=10)),
    ],
)
def test_solve_options(run, flags, want):
    np.save("N.npy", [3 * np.eye(2)] * 2)
    [row] = run(f"solve H.npz --power 4 --json {flags}")
    assert (row["status"], row["nats"]) == ("optimal", approx(want().value))


def test_exit_codes_tell_a_missed_tolerance_from_bad_input(run):
    printed = run("solve H.npz --power 4 --max-iters 0", 1)
    assert "iteration_limit" in printed.out and "warning" not in printed.err
    np.savez("bad.npz", H=np.where(np.arange(3)[:, None, None, None] == 2, np.nan, H))
    scipy.io.savemat("H.mat", {"G": H})
    for line, message in {
        "solve missing.npz --power 1": "missing.npz",
        "solve bad.npz --power 1": "user 0 of draw 2",
        "solve H.npz": "--power",
        "solve H.npz --power -1": "power",
        "solve H.npz --power 1 --noise 0": "noise",
        "solve H.npz --power 1 --plot x.png": "--entry",
        "solve H.npz --power 1 --out x.txt": ".csv",
        "solve H.npz --power 1 --out H.npz --force": "holds the channels",
        "solve H.npz --power 1 --max-bytes 10": "--max-bytes",
        "solve H.mat --power 1": "cvx-mimo solve H.mat --variable G --axes",
        "sweep H.npz --db-range 10 0 1": "--db-range",
    }.items():
        assert message in run(line, 2).err


def test_outputs_hold_the_same_numbers_and_are_not_overwritten(run):
    want = [cm.solve(h, 4).value for h in H]
    for name in ("r.npz", "r.mat", "r.csv"):
        run(f"solve H.npz --power 4 --out {name}")
        before = Path(name).read_bytes()
        assert "--force" in run(f"solve H.npz --power 1 --out {name}", 2).err and Path(name).read_bytes() == before
    for stored in (np.load("r.npz"), scipy.io.loadmat("r.mat", squeeze_me=True)):
        assert stored["nats"] == approx(want) and stored["Q"].shape == (3, 2, 2, 2) and stored["format_version"] == 1
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert (
        [float(row["nats"]) for row in rows] == want and rows[0]["format_version"] == "1" and "nats" in rows[0]["units"]
    )
    assert [row["iterations"] for row in run("solve H.npz --power 4 --start r.npz --tol 1e-7 --json")] == [0] * 3
    assert run("solve H.npz --power 4 --start r.npz --tol 1e-7 --entry 1 --json")[0]["iterations"] == 0


def test_validate_holds_the_row_itself_to_the_interval(run):
    assert not run("solve H.npz --power 4 --entry 0 --algorithm iwf2 --max-iters 1 --validate --json", 1)[0]["agrees"]


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    Path("r.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    run("solve H.npz --power 4 --out r.npz --force", 2)
    assert Path("r.npz").read_text() == "old" and {path.name for path in Path().iterdir()} == {"H.npz", "r.npz"}


@pytest.mark.parametrize("third_user", [False, True])
def test_sweep(run, third_user):
    draws = np.concatenate([H, H[:, :1]], axis=1)[:, :, :1] if third_user else H
    np.savez("draws.npz", H=draws)
    rows = run("sweep draws.npz --power-db -10 20 --noise 2 --json --plot curve.png")
    for row, power in zip(rows, (0.1, 100), strict=True):
        for name, scheme in (("capacity", cm.solve), ("zero_forcing", cm.zero_forcing)):
            bits = [scheme(h, power, noise=2).bits for h in draws]
            low, high = scipy.stats.ttest_1samp(bits, 0).confidence_interval()
            assert (row[f"{name}_bits"], row[f"{name}_ci95_bits"]) == approx((np.mean(bits), (high - low) / 2))
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flag", ["", "--baselines"])
def test_a_crowded_cell_gets_baselines_that_select(run, flag):
    draws, noise = cm.rayleigh(6, 1, 3, draws=4, rng=1), [1, 2, 3, 1, 2, 3]
    schemes = {"greedy_zero_forcing": lambda h: cm.zero_forcing(h, 9, noise=noise, select="greedy").bits}
    if flag:
        schemes["rzf"] = lambda h: cm.rzf(h, 9, noise=noise).bits
        schemes["wmmse"] = lambda h: cm.wmmse(h, 9, noise=noise).bits
        schemes["best_user"] = lambda h: np.log2(1 + 9 * np.max(np.linalg.norm(h, axis=(1, 2)) ** 2 / noise))
    np.savez("draws.npz", H=draws)
    [row] = run(f"sweep draws.npz --power 9 --noise 1 2 3 1 2 3 --json --plot x.png {flag}")
    assert {name.removesuffix("_ci95_bits") for name in row if "ci95" in name} == {"capacity", *schemes}
    for name, scheme in schemes.items():
        assert row[f"{name}_bits"] == approx(np.mean([scheme(h) for h in draws]))


def test_a_sweep_can_leave_out_every_baseline(run):
    [row] = run("sweep H.npz --power 2 --no-baselines --json --plot x.png")
    assert [name for name in row if name.endswith("bits")] == ["capacity_bits", "capacity_ci95_bits"]
    assert row["capacity_bits"] == approx(np.mean([cm.solve(h, 2).bits for h in H]))


def test_baselines_count_only_the_antennas_that_exist(run):
    users = np.empty(2, object)
    users[:] = H[0, 0, :1], H[0, 1]
    scipy.io.savemat("ragged.mat", {"H": users})
    [row] = run('sweep ragged.mat --axes "rx tx" --power 2 --noise 1 3 --baselines --json')
    assert row["rzf_bits"] == approx(cm.rzf(users, 2, noise=[1, 3]).bits)
    assert row["best_user_bits"] == approx(max(cm.solve([users[0]], 2).bits, cm.solve([users[1]], 2, noise=3).bits))


def test_a_region_of_three_users_is_refused_before_anything_is_written(run):
    np.savez("three.npz", H=H[:, 0])
    assert (
        "two users"
        in run("solve three.npz --axes user,rx,tx --power 1 --plot x.png --plot-kind region --out x.csv", 2).err
    )
    assert not Path("x.csv").exists()


def test_sweep_says_why_it_selects_among_twins(run):
    np.savez("twins.npz", H=H[:, [0, 0]])
    printed = run("sweep twins.npz --power 1")
    assert "greedy_zero_forcing_bits" in printed.out and "in draw 0, no user can be separated" in printed.err


def test_channels_in_watts_warn_of_the_default_noise(run):
    np.savez("watts.npz", H=1e-6 * H)
    assert "give --noise" in run("solve watts.npz --power 40").err
    assert "warning" not in run("solve watts.npz --power 40 --noise 1e-13").err + run("solve H.npz --power-db -50").err


def test_solve_says_what_it_read(run):
    said = "read H.npz: 2 users with 2 antennas, 4 at the base station, complex, leading axes 3\n"
    assert run("solve H.npz --power 1").err.endswith(said)
    Path("zero.csv").write_text("user,a1,a2,range\n0,0,0,5\n")
    assert "'range'" in (message := run("solve zero.csv --axes user,tx --power 1", 2).err) and "--columns" in message
    said = "1 user with 1 antenna, 2 at the base station, real, and every channel is zero"
    assert said in run("solve zero.csv --axes user,tx --columns a1 a2 --power 1").err


@pytest.mark.parametrize("limit", ["--power 4", "--antenna-power 1"])
def test_weighted_bits_are_headed_so_beside_the_plain_sum(run, limit):
    line = f"solve H.npz {limit} --weights 1 3 --entry 0"
    header, _, cells = run(line).out.splitlines()
    shown, [row] = dict(zip(header.split(), cells.split(), strict=True)), run(f"{line} --json")
    bits = np.array(row["rates_nats"]) / np.log(2)
    assert "bits" not in shown and float(shown["weighted_bits"]) == approx(bits @ [1, 3]) == row["bits"]
    assert float(shown["sum_bits"]) == approx(bits.sum()) == row["sum_bits"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes and links")
def test_force_keeps_the_mode_and_follows_a_link(run):
    Path("private.csv").write_text("old")
    Path("private.csv").chmod(0o600)
    Path("link.csv").symlink_to("private.csv")
    run("solve H.npz --power 1 --out link.csv --force")
    assert Path("link.csv").is_symlink() and "optimal" in Path("private.csv").read_text()
    assert Path("private.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="only root can give a file away")
def test_force_keeps_the_owner_and_the_group(run):
    Path("theirs.csv").write_text("old")
    os.chown("theirs.csv", 1234, 5678)
    run("solve H.npz --power 1 --out theirs.csv --force")
    status = Path("theirs.csv").stat()
    assert (status.st_uid, status.st_gid) == (1234, 5678) and "optimal" in Path("theirs.csv").read_text()


@pytest.mark.parametrize("line, size", [("solve H.npz --power 1", H.nbytes), ("sweep H.npz --power 1 2", 3 * 2 * 8)])
def test_a_result_too_large_for_matlab_is_refused_before_the_solve(run, monkeypatch, line, size):
    monkeypatch.setattr("cvx_mimo._commands.output.MAX_MATLAB_BYTES", size + 1)
    run(f"{line} --out fits.mat")
    monkeypatch.setattr("cvx_mimo._commands.output.MAX_MATLAB_BYTES", size)
    monkeypatch.setattr(f"cvx_mimo._commands.{line.split()[0]}.solve_batch", lambda *_, **__: pytest.fail("it solved"))
    assert "write .npz" in run(f"{line} --out large.mat", 2).err


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot catch SIGTERM")
def test_sigterm_during_a_write_leaves_the_old_file(run):
    Path("r.npz").write_text("old")
    done = run_python("""
        import signal
        import numpy as np
        from cvx_mimo.cli import main

        np.savez = lambda file, **arrays: (file.write(b"half"), signal.raise_signal(signal.SIGTERM))
        try:
            main("solve H.npz --axes draw,user,rx,tx --power 1 --algorithm cgp-numpy --out r.npz --force".split())
        except SystemExit as ending:
            print(ending.code)
    """)
    assert int(done.stdout) == 128 + signal.SIGTERM
    assert Path("r.npz").read_text() == "old" and {path.name for path in Path().iterdir()} == {"H.npz", "r.npz"}


def test_inspect(run):
    assert "H: (3, 2, 2, 4)" in run("inspect H.npz").out


@pytest.mark.parametrize("kind", ["users", "convergence", "region"])
def test_solve_saves_plots(run, kind):
    run(f"solve H.npz --power 4 --entry 0 --plot x.svg --plot-kind {kind}")
    assert "<svg" in Path("x.svg").read_text()


def test_missing_extras_name_their_install_command(run, monkeypatch):
    Path("x.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    for package, line in {"h5py": "inspect x.h5", "matplotlib": "sweep H.npz --plot x.png"}.items():
        monkeypatch.setitem(sys.modules, package, None)
        assert f"pip install {package}" in run(line, 2).err


def test_advice_keeps_the_flags_that_change_what_is_read(tmp_path, capsys):
    (tmp_path / "H.csv").write_text("range,h1,h2\n120,0.5,1.5\n")
    assert main(["solve", str(tmp_path / "H.csv"), "--columns", "h1", "h2", "--conjugate", "--power", "1"]) == 2
    assert "--columns h1 h2 --conjugate --axes" in capsys.readouterr().err


def test_a_noise_covariance_may_have_a_title(tmp_path):
    np.save(tmp_path / "H.npy", np.eye(2))
    (tmp_path / "N.csv").write_text("# noise covariance\n1.0,0.5\n0.5,2.0\n")
    flags = ["--axes", "rx tx", "--power", "1", "--noise-cov", str(tmp_path / "N.csv")]
    assert main(["solve", str(tmp_path / "H.npy"), *flags]) == 0


def test_a_noise_covariance_has_no_column_of_ids(run):
    N = np.array([[2.5, 1, 0], [1, 2, 1], [0, 1, 2]])
    np.savetxt("N.csv", N, delimiter=",")
    np.save("H.npy", np.eye(3))
    [row] = run("solve H.npy --axes rx,tx --power 1 --noise-cov N.csv --json")
    assert row["nats"] == approx(cm.solve([np.eye(3)], 1, noise_cov=[N]).value)
