import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from reference import gaussian

import cvx_mimo as cm

H = gaussian(np.random.default_rng(1), 3, 2, 4)


def cell(*items):
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


def save_73(path, variables):
    """Writes the layout of MATLAB 7.3: reversed axes, compound complex numbers, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            kind, item = "struct", group.create_group(name)
            for field in value:
                put(item, field, value[field])
        elif value.dtype == object:
            store = group.file.require_group("#refs#")
            references = [put(store, f"{name}{index}", part).ref for index, part in enumerate(value)]
            kind, item = "cell", group.create_dataset(name, data=np.array(references, h5py.ref_dtype)[:, None])
        else:
            stored = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag") if value.imag.any() else value.T
            kind, item = "double", group.create_dataset(name, data=stored)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


SAVERS = {
    "5.mat": scipy.io.savemat,
    "7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "73.mat": save_73,
    "x.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "x.h5": save_hdf5,
}
MATLAB = ["5.mat", "7.mat", "73.mat"]


@pytest.fixture
def saved(tmp_path):
    def save(name, **variables):
        SAVERS[name](tmp_path / name, variables)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", SAVERS)
def test_named_axes(saved, name):
    path = saved(name, G=H.transpose(1, 2, 0), snr=np.array([[3.0]]))
    assert np.array_equal(cm.load_channels(path, axes="rx tx user"), H)
    assert np.array_equal(cm.load_channels(str(path), variable="G", axes="RX, TX, Users", conjugate=True), H.conj())
    assert np.array_equal(cm.load_channels(path, axes="rx tx tone"), H[:, None])
    for unclear in ({}, {"axes": "user tx"}, {"variable": "H", "axes": "rx tx user"}):
        with pytest.raises(ValueError, match=r"(?s)G: \(2, 4, 3\).*load_channels\(.*axes="):
            cm.load_channels(path, **unclear)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(
    "real, imaginary", [("H_real", "H_imag"), ("Hr", "Hi"), ("reH", "imH"), ("H", "H_imag"), ("I", "Q")]
)
def test_a_real_part_never_passes_for_the_whole(saved, name, real, imaginary):
    path = saved(name, **{real: H.real, imaginary: H.imag})
    for variable in (None, "H", (real, imaginary)):
        assert np.array_equal(cm.load_channels(path, variable=variable, axes="user rx tx"), H)
    with pytest.raises(ValueError, match="one part of H"):
        cm.load_channels(path, variable=imaginary if real == "H" else real, axes="user rx tx")


@pytest.mark.parametrize("name", MATLAB)
def test_cells_structs_and_dropped_axes(saved, name):
    ragged = [H[0], H[1, :1]]
    path = saved(name, users=cell(*H), ragged=cell(*ragged), run={"H": H[0], "parts": {"re": H.real, "im": H.imag}})
    assert np.array_equal(cm.load_channels(path, variable="users", axes="rx tx"), H)
    assert np.array_equal(cm.load_channels(path, variable="users", axes="tx rx"), H.swapaxes(1, 2))
    assert np.array_equal(cm.load_channels(path, variable="users", axes="draw user tx"), H[:, :, None])
    assert np.array_equal(cm.load_channels(path, variable="users", axes="rx tx tone"), H[None])
    assert np.array_equal(cm.load_channels(path, variable="users[1]", axes="user tx"), H[1, :, None])
    assert np.array_equal(cm.load_channels(path, variable="run.H", axes="rx tx user draw"), H[None, :1])
    assert np.array_equal(cm.load_channels(path, variable="run.parts", axes="user rx tx"), H)
    assert all(map(np.array_equal, cm.load_channels(path, variable="ragged", axes="rx tx"), ragged))
    for unclear in (
        {},
        {"variable": "ragged"},
        {"variable": "users"},
        {"variable": "users", "axes": "tx user"},
        {"variable": "ragged", "axes": "tx rx"},
    ):
        with pytest.raises(ValueError, match="cells"):
            cm.load_channels(path, **unclear)


@pytest.mark.parametrize("name", SAVERS)
def test_only_real_arrays_with_matching_names_are_parts(saved, name):
    path = saved(
        name,
        H_real=H.real,
        H_imag=H.imag,
        h_real=-H.real,
        h_imag=-H.imag,
        Gr=H,
        Gi=2 * H,
        F_perfect=H.real,
        F_imperfect=H.imag,
        E_real=H.real,
    )
    for variable, want in {"H": H, "h": -H, "Gi": 2 * H, "F_perfect": H.real}.items():
        assert np.array_equal(cm.load_channels(path, variable=variable, axes="user rx tx"), want)
    with pytest.raises(ValueError, match="other part is missing"):
        cm.load_channels(path, variable="E_real", axes="user rx tx")


def test_a_grid_of_cells_in_memory_keeps_its_axes():
    grid = cell(*H, *H).reshape(2, 3)
    assert np.array_equal(cm.load_channels(grid, axes="draw user rx tx"), [H, H])
    with pytest.raises(ValueError, match="never guessed"):
        cm.load_channels(grid)


def test_struct_arrays(saved):
    users = np.array([(h, 1.0) for h in H], [("H", object), ("noise", object)])
    assert np.array_equal(cm.load_channels(saved("5.mat", ue=users), variable="ue.H", axes="rx tx"), H)


def test_numpy_files(saved, tmp_path):
    path = saved("x.npz", H=np.array([H, H]), positions=H.real)
    assert np.array_equal(cm.load_channels(path, axes="draw user rx tx"), [H, H])
    with pytest.raises(ValueError, match="never guessed"):
        cm.load_channels(path)
    np.save(path := tmp_path / "x.npy", np.stack([H.real, H.imag], axis=-1))
    assert np.array_equal(cm.load_channels(path, axes="user rx tx complex"), H)
    with pytest.raises(ValueError, match="never guessed"):
        cm.load_channels(path)
    with pytest.raises(ValueError, match="pickled"):
        cm.load_channels(saved("x.npz", H=cell(*H)), axes="rx tx")


def test_arrays_in_memory(rng):
    tensor = gaussian(rng, 2, 3, 2, 2, 4, 5).astype(np.complex64)
    merged = cm.load_channels(tensor, axes="draw user rx tx tx tone")
    assert (
        merged.shape == (2, 5, 3, 2, 8)
        and merged.dtype == complex
        and merged[1, 4, 2, 0, 6] == tensor[1, 2, 0, 1, 2, 4]
    )
    assert np.array_equal(cm.load_channels(list(H)), H)
    with pytest.raises(ValueError, match="axes"):
        cm.load_channels(H)


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_files(saved, name):
    path = saved(name, H=H)
    whole = path.read_bytes()
    for length in [0, 3, *range(20, len(whole) - 8, len(whole) // 25)]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=name):
            cm.load_channels(path, axes="user rx tx")


@pytest.mark.parametrize("name", SAVERS)
def test_the_size_limit(saved, name):
    path = saved(name, H=np.zeros((100, 10, 10)))
    with pytest.raises(ValueError, match="max_bytes"):
        cm.load_channels(path, axes="user rx tx", max_bytes=1e4)
    assert cm.load_channels(path, axes="user rx tx", max_bytes=2e5).shape == (100, 10, 10)


def test_a_huge_declared_size_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive, archive.open("H.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c16", "fortran_order": False, "shape": (10**5,) * 3})
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("H", (10**5,) * 3, complex, chunks=(4, 4, 4))
    for name in ("x.npz", "x.h5"):
        with pytest.raises(ValueError, match="max_bytes"):
            cm.load_channels(tmp_path / name, axes="user rx tx")


def test_links_out_of_a_file_are_not_followed(saved, tmp_path):
    save_hdf5(tmp_path / "link.h5", {"H": h5py.ExternalLink(saved("x.h5", H=H), "H")})
    with pytest.raises(ValueError, match="not followed"):
        cm.load_channels(tmp_path / "link.h5", variable="H", axes="user rx tx")


@pytest.mark.parametrize("axes", ["rx tx ue", "Nr Nt UEs", "rx_ant bs_antenna terminal", "rx tx user_id"])
def test_synonyms_of_the_axes(axes):
    assert np.array_equal(cm.load_channels(H.transpose(1, 2, 0), axes=axes), H)


def test_an_unknown_axis_never_stands_in_for_user_or_rx():
    for leading in ("draw", "runs", "drop", "frame", "time", "symbol", "subcarriers"):
        assert np.array_equal(cm.load_channels(H, axes=f"{leading} rx tx"), H[:, None])
    assert np.array_equal(cm.load_channels(H[None], axes="floor user rx tx"), H[None])
    for axes, message in {
        "phone rx tx": "no user, and 'phone'",
        "user m tx": "no rx, and 'm'",
        "rx rx_ant tx": "'rx' and 'rx_ant' both mean rx",
    }.items():
        with pytest.raises(ValueError, match=message):
            cm.load_channels(H, axes=axes)


def test_odd_members_do_not_spoil_a_file(saved):
    archive = saved("x.npz", G=H, log=np.zeros(1, [(f"column_{n}", float) for n in range(900)]))
    with h5py.File(hdf5 := saved("x.h5", G=H), "a") as file:
        file[b"caf\xe9"] = 1.0
        h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D64LE, h5py.h5s.create_simple((3,)))
    for path in (archive, hdf5):
        assert np.array_equal(cm.load_channels(path, variable="G", axes="user rx tx"), H)


def test_a_variable_that_is_not_read_lets_no_other_pass_for_the_only_one(saved):
    path = saved("5.mat", G=np.zeros((100, 10, 10)), positions=H.real)
    with pytest.raises(ValueError, match="Say which variable"):
        cm.load_channels(path, axes="user rx tx", max_bytes=1e4)


def test_a_missing_compression_plugin_is_named(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        stored = file.create_dataset("H", H.shape, complex, chunks=H.shape, compression=511, allow_unknown_filter=True)
        stored.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(ImportError, match=r"filter 511.*hdf5plugin"):
        cm.load_channels(path, axes="user rx tx")


@pytest.mark.skipif(sys.platform == "win32", reason="HDF5 reports a lock there as any other failure")
def test_a_locked_file_is_called_locked(saved):
    path = saved("x.h5", H=H)
    code = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(OSError, match="locked by a program"):
            cm.load_channels(path, axes="user rx tx")
        writer.communicate(b"\n")


def test_fuzzed_axes_give_every_entry_or_a_clear_error(rng):
    words, outcomes = ["user", "rx", "tx", "tx", "tone", "complex", "", ",", "2", "é", "r x", "\0", "..."], set()
    for _ in range(3000):
        axes = " ".join(rng.choice(words, rng.integers(6)))
        try:
            loaded = cm.load_channels(H.real, axes=axes)
        except ValueError as error:
            outcomes.add("refused")
            assert "axes" in str(error)
        else:
            outcomes.add("read")
            assert loaded.ndim >= 3 and np.linalg.norm(loaded) == pytest.approx(np.linalg.norm(H.real))
    assert outcomes == {"read", "refused"}
