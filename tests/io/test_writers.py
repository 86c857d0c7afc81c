"""Files from Octave, Julia and PyTorch, MATLAB's objects, and the advice of ``inspect``."""

import gzip
import io
import pickle
import shlex
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import gaussian
from scipy.io import savemat

import cvx_mimo as cm
from cvx_mimo.cli import main

H = gaussian(np.random.default_rng(2), 2, 3, 4)  # rx, tx, user
WANT = H.transpose(2, 0, 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(*items, shape=-1):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def save_as_octave(group, variables):
    for name, value in variables.items():
        variable = group.create_group(name)
        variable.attrs["OCTAVE_NEW_FORMAT"] = 1
        if isinstance(value, dict):
            variable["type"] = np.bytes_("scalar struct")
            save_as_octave(variable.create_group("value"), value)
        elif value.dtype == object:
            variable["type"], variable["value/dims"] = np.bytes_("cell"), value.shape[::-1]
            save_as_octave(variable["value"], {f"_{index}": item for index, item in enumerate(value.T.flat)})
        else:
            variable["type"] = np.bytes_("complex matrix")
            variable["value"] = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")


@pytest.mark.parametrize("writer", ["a copy of its layout", "Octave"])
def test_octaves_hdf5_equals_its_mat_file(writer):
    variables = {"H": H, "run": {"G": H[..., 0]}, "grid": cells(*WANT, *2 * WANT, *3 * WANT, shape=(3, 4))}
    savemat("v7.mat", variables)
    if writer != "Octave":
        with h5py.File("x.h5", "w") as file:
            save_as_octave(file, variables)
    elif shutil.which("octave-cli"):
        subprocess.run(["octave-cli", "--norc", "--eval", "load v7.mat; save -hdf5 x.h5"], check=True)
    else:
        pytest.skip("needs Octave")
    for name in ("x.h5", "v7.mat"):
        assert np.array_equal(cm.load_channels(name, variable="H", axes="rx tx user"), WANT)
        assert np.array_equal(cm.load_channels(name, variable="run.G", axes="rx tx user"), WANT[:1])
        assert np.array_equal(cm.load_channels(name, variable="grid", axes="draw user rx tx")[1], 2 * WANT)
        assert np.array_equal(cm.load_channels(name, variable="grid[1]", axes="rx tx"), WANT[1:2])


@pytest.mark.parametrize("header, stored", [(b"HDF5-based Julia Data Format, version 0.1.1", H.T), (b"notes", H)])
def test_a_user_block_may_show_a_column_major_writer(header, stored):
    with h5py.File("x.data", "w", userblock_size=512) as file:
        file["H"] = stored
    with open("x.data", "r+b") as file:
        file.write(header)
    assert np.array_equal(cm.load_channels("x.data", axes="rx tx user"), WANT)


@pytest.mark.parametrize("compressed", [False, True])
def test_objects_beside_the_channels(compressed, capsys):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def byte_matrix(count):
        shape = element(5, struct.pack("<ii", count, 1))
        return element(14, element(6, struct.pack("<II", 9, 0)) + shape + element(1, b"") + element(2, bytes(count)))

    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    date = element(14, element(6, struct.pack("<II", 17, 0)) + names + byte_matrix(24))
    savemat(buffer := io.BytesIO(), {"G": H}, do_compression=compressed)
    Path("x.mat").write_bytes(buffer.getvalue()[:128] + date + buffer.getvalue()[128:] + byte_matrix(999))
    assert np.array_equal(cm.load_channels("x.mat", axes="rx tx user"), WANT)
    assert main(["inspect", "x.mat"]) == 0 and "when: not numbers but an object" in capsys.readouterr().out


def test_matlabs_oldest_formats():
    savemat("v4.mat", {"H": H[0], "note": "text"}, format="4")
    np.savetxt("ascii.mat", H[0].real)
    assert np.array_equal(cm.load_channels("v4.mat", axes="user tx")[:, 0], H[0])
    assert np.array_equal(cm.load_channels("ascii.mat", axes="user tx")[:, 0], H[0].real)


def zipped(member):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(member, "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content, message",
    [
        (b"# Created by Octave 9\n# name: H\n", "Octave's text.*save -v7"),
        (b"# name: H\n# type: matrix\n# ndims: 3\n 2 1 2\n", "Octave's text.*save -v7"),
        (b"Octave-1-L\0\1", "Octave's binary.*save -v7"),
        (gzip.compress(b"1 2", mtime=0), "gzip.*save -v7"),
        (zipped("archive/data.pkl"), "PyTorch.*np.savez"),
        (pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2), "PyTorch.*np.savez"),
        (pickle.dumps([1.0]), "pickle.*np.savez"),
        (struct.pack("<Q", 60) + b'{"H":', "safetensors.*np.savez"),
        (zipped("[Content_Types].xml"), "spreadsheet.*CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(content, message):
    Path("x.mat").write_bytes(content)
    with pytest.raises(ValueError, match=f"^x.mat is .*{message}"):
        cm.load_channels("x.mat", axes="user tx")


BIG = np.ones((40, 9))
FILES = {
    "the only array": ({"run": {"data": H, "snr": 3}}, "run.data", "rx tx user"),
    "H beside larger precoders": ({"W": BIG + 1j, "H": H.real}, "H", "rx tx user"),
    "users of unequal antennas": ({"H": cells(H[0], H[0, :2])}, "H", "user rx tx"),
    "a grid of cells": ({"H": cells(*WANT, shape=(2, 2))}, "H", "draw user rx tx"),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("command", [["inspect"], ["solve", "--power", "1", "--variable", "missing"]])
def test_advice_runs_only_once_its_axes_are_filled_in(name, command, capsys):
    variables, variable, axes = FILES[name]
    savemat("my run.mat", variables)
    main([command[0], "my run.mat", *command[1:]])
    [call] = [line for line in "".join(capsys.readouterr()).splitlines() if line.startswith("  cvx-mimo ")]
    blanks = " ".join("?" for _ in axes.split())
    assert f'--variable {variable} --axes "{blanks}"' in call
    assert main(shlex.split(call)[1:]) == 2
    assert main(shlex.split(call.replace(blanks, axes))[1:]) == 0


def test_advice_does_not_choose_among_arrays(capsys):
    savemat("x.mat", {"W": BIG + 1j, "G": H.real})
    assert main(["inspect", "x.mat"]) == 0 and "--variable NAME" in capsys.readouterr().out


def test_names_from_a_file_reach_the_terminal_escaped(capsys):
    np.savez("x.npz", **{"a\x1b[2J\nb": H})
    Path("x.csv").write_text("h1,h2,\x1b[2J\n0.5,1.5,2.5\n")
    for file in ("x.npz", "x.csv"):
        for command in (["inspect", file], ["solve", file, "--axes", "user tx", "--power", "1"]):
            main(command)
            printed = "".join(capsys.readouterr())
            assert "\x1b" not in printed and "\\x1b[2J" in printed and "\nb" not in printed


def test_advice_keeps_both_parts(capsys):
    savemat("x.mat", {"A": H.real, "B": H.imag})
    assert main(["solve", "x.mat", "--variable", "A", "B", "--power", "1"]) == 2
    assert "--variable A B --axes" in capsys.readouterr().err


def test_a_console_without_the_letters_of_a_name(monkeypatch):
    np.savez("x.npz", канал=H)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["inspect", "x.npz"]) == 0 and rb"\u043a" in console.buffer.getvalue()
