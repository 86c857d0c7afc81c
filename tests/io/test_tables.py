"""Tables with a header, wide and long: every column is accounted for, and every value goes where its labels say."""

import numpy as np
import pytest
from reference import gaussian

import cvx_mimo as cm

H = gaussian(np.random.default_rng(3), 3, 2, 4)


@pytest.fixture
def read(tmp_path):
    def load(header, rows, axes="user tx", **options):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "H.csv").write_text("\n".join(lines) + "\n")
        return cm.load_channels(tmp_path / "H.csv", axes=axes, **options)

    return load


def long_rows(users=(0, 1, 2), first=0):
    return [[users[k], r + first, t + first, H[k, r, t].real, H[k, r, t].imag] for k, r, t in np.ndindex(H.shape)]


@pytest.mark.parametrize("header", ["user,rx,tx,re,im", "UE ID,Rx antenna,tx_idx,H_real,H_imag", "ue,nr,nt,I,Q"])
@pytest.mark.parametrize("users", [(0, 1, 2), (2.0, 9.0, 10.0), ("UE2", "UE9", "UE10"), ("Ann", "bob", "Cy")])
@pytest.mark.parametrize("axes", ["user rx tx", "tx user rx"])
def test_long_tables_in_any_order(read, rng, header, users, axes):
    rows = long_rows(users, first=1)
    assert np.array_equal(read(header, [rows[n] for n in rng.permutation(len(rows))], axes), H)


def test_long_tables_of_other_forms(read):
    rows = [[n, H[k, r, t], t, "ok", r, k] for n, (k, r, t) in enumerate(np.ndindex(H.shape))]
    assert np.array_equal(read(",h,tx,note,rx,user", rows, "user rx tx"), H)
    assert np.array_equal(read(",h,antenna,note,rx,user", rows, "user rx tx"), H)
    assert np.array_equal(read(",h,tx,note,subcarrier,user", rows, "tone user tx"), H.swapaxes(0, 1)[:, :, None])
    assert np.array_equal(read(",h,tx,note,floor,user", rows, "floor user rx tx"), H.swapaxes(0, 1)[:, :, None])
    rows = [[*row, 120.5] for row in long_rows()]
    assert np.array_equal(read("user,rx,tx,re,im,range", rows, "user rx tx", columns=["re", "im"]), H)


@pytest.mark.parametrize(
    "rows, axes, message",
    [
        (long_rows()[:5] + long_rows()[6:], "user rx tx", "user 0, rx 1, tx 1 is missing"),
        (long_rows() + long_rows()[5:6], "user rx tx", "user 0, rx 1, tx 1 is repeated, in line 7 and line 26"),
        (long_rows(), "user tx", "user 0, tx 0 is repeated"),
        (long_rows((0, "", 2)), "user rx tx", "line 10 has no label in the column 'user'"),
        (long_rows((0, 1, "two")), "user rx tx", "mixes numbers and names"),
    ],
)
def test_a_long_table_holds_each_entry_once(read, rows, axes, message):
    with pytest.raises(ValueError, match=message):
        read("user,rx,tx,re,im", rows, axes)


def test_wide_tables_follow_their_numbers(read):
    assert np.array_equal(read("h10,h8,h11,h9", H[:, 0, [2, 0, 3, 1]]), H[:, :1])
    assert np.array_equal(read("user,h1,h2,h3,h4", [[f"ue{k}", *H[k, 0]] for k in (2, 0, 1)]), H[:, :1])
    assert np.array_equal(read("tx,ue1,ue2,ue3", [[t, *H[:, 0, t]] for t in range(4)]), H[:, :1])
    rows = [[k, r, *H[k, r]] for k, r in np.ndindex(3, 2)]
    assert np.array_equal(read("user,rx,h1,h2,h3,h4", rows, "user rx tx"), H)
    header = ",".join(f"tx{t}_rx{r}" for t, r in np.ndindex(4, 2))
    assert np.array_equal(read(header, H.swapaxes(1, 2).reshape(3, 8), "user rx tx"), H)


def test_a_wide_table_of_plain_names_keeps_its_order(read):
    rows = [[name, *h[0]] for name, h in zip(["Cy", "Ann", "Bob"], H, strict=True)]
    assert np.array_equal(read("user,h1,h2,h3,h4", rows), H[:, :1])


@pytest.mark.parametrize(
    "name", ["h{}", "H_{}", "Antenna {}", "h_tx{}", "h{} (lin)", "ch{}", "V{}", "Var{}", "Column{}"]
)
def test_a_real_family_is_read_by_its_name(read, name):
    assert np.array_equal(read(",".join(map(name.format, range(1, 5))), H[:, 0].real), H[:, :1].real)


def test_a_family_of_any_name_is_read_if_it_is_complex_or_chosen(read):
    assert np.array_equal(read("Kanal1,Kanal2,Kanal3,Kanal4", H[:, 0]), H[:, :1])
    assert np.array_equal(read("Kanal1,Kanal2", H[:, 0, :2].real, columns=["Kanal1", "Kanal2"]), H[:, :1, :2].real)


@pytest.mark.parametrize("parts", ["ReH{0},ImH{0}", "inphase{0},quadrature{0}", "H{0} Re,H{0} Im", "I{0},Q{0}"])
def test_pairs_follow_their_numbers(read, parts):
    header = ",".join(parts.format(t) for t in (1, 0))
    assert np.array_equal(read(header, H[:, 0, [1, 0]].copy().view(float)), H[:, :1, :2])


@pytest.mark.parametrize(
    "header, message",
    [
        ("distance_m,h1,h2,h3", "'distance_m' is not an index.*columns="),
        ("h1,h2,h3,rnti", "'rnti' is not an index"),
        ("dist1,dist2,dist3,dist4", "'dist1' is not an index.*columns="),
        ("tx1_gain,tx2_gain,tx3_gain,tx4_gain", "'tx1_gain' is not an index"),
        ("d1,d2,d3,h1", "'d1' is not an index"),
        ("h1,h2,h3,g1", "'g1' is not an index"),
        ("h1,h2,h3", "4, which has no heading"),
        ("re,im,x,y", "'x' is not an index"),
        ("h1_re,h1_im,noise_re,noise_im", "'noise_re' is not an index"),
        ("a,b,c,d", "'a' is not an index"),
        ("h1_dB,h1_deg,h2_dB,h2_deg", "'h1_dB' holds a level or an angle"),
        ("h1_dB,h2_dB,h3_dB,h4_dB", "'h1_dB' holds a level or an angle"),
        ("|h1|,|h2|,|h3|,|h4|", "holds a level or an angle"),
        ("gaindB1,gaindB2,gaindB3,gaindB4", "holds a level or an angle"),
        ("snr1,snr2,snr3,snr4", "holds a level or an angle"),
        ("h1,h01,h001,h0001", "axes gives 2 names"),
        ("h1,h2,h4,h5", "number 3 is missing"),
        ("h1,h2,h2,h3", "two of its columns are headed 'h2'"),
        ("rx1,rx2,rx3,rx4", "axes must name rx"),
        ("tone,h1,h2,h3", "axes must name tone"),
        ("h1_1,h1_2,h2_1,h2_2", "axes gives 2 names"),
    ],
)
def test_a_column_that_is_not_accounted_for_is_named(read, header, message):
    with pytest.raises(ValueError, match=message):
        read(header, H[:, 0].real)


@pytest.mark.parametrize("heading", ["user", "id"])
def test_a_row_for_each_antenna_is_not_a_row_for_each_user(read, heading):
    with pytest.raises(ValueError, match=f"{heading}.* repeat"):
        read(f"{heading},h1,h2,h3,h4", [[k, *row] for k, h in enumerate(H) for row in h])


@pytest.mark.parametrize("heading", ["Nutzer", "label", ""])
@pytest.mark.parametrize("names", ["AABBCC", "ABCABC", "AAABBC", ["A", "", "B", "", "C", ""], "112233"])
def test_labels_that_repeat_could_be_users(read, heading, names):
    rows = [[name, *h] for name, h in zip(names, H.reshape(6, 4), strict=True)]
    with pytest.raises(ValueError, match=r"repeats its labels.*head it user|'Nutzer' is not an index"):
        read(f"{heading},h1,h2,h3,h4", rows)
    with pytest.raises(ValueError, match="repeats its labels"):
        read(f"{heading},h1,h2,h3,h4", rows, columns=["h1", "h2"])


def test_labels_that_repeat_without_a_header(read):
    with pytest.raises(ValueError, match="column 1 repeats its labels"):
        read("", [[name, *h] for name, h in zip("AAB", H[:, 0], strict=True)])


@pytest.mark.parametrize(
    "headings, labels",
    [
        ("Nutzer", ["Cy", "Ann", "Bob"]),
        ("note", ["ok", "ok", "late"]),
        ("Datum", ["2026-01-02", "2026-01-02", "2026-01-03"]),
        ("Nutzer,Lage", ["UE1,LOS", "UE2,LOS", "UE3,NLOS"]),
        ("user,Lage", ["1,LOS", "2,LOS", "3,NLOS"]),
    ],
)
def test_labels_that_leave_a_row_for_each_user(read, headings, labels):
    rows = [[label, *h] for label, h in zip(labels, H[:, 0], strict=True)]
    assert np.array_equal(read(f"{headings},h1,h2,h3,h4", rows), H[:, :1])


def test_labels_that_count_another_axis(read):
    rows = [[f"tx{t}", *H[:, 0, t]] for t in range(4)]
    assert np.array_equal(read(",h1,h2,h3", rows, "tx user"), H[:, :1])
    assert np.array_equal(read(",ue1,ue2,ue3", rows, "user tx"), H[:, :1])
    with pytest.raises(ValueError, match=r"each row one user, but .* counts tx"):
        read(",h1,h2,h3", rows, "user tx")
    with pytest.raises(ValueError, match="counts rx, as in 'ue0_rx0'"):
        read("name,h1,h2,h3,h4", [[f"ue{k}_rx{r}", *H[k, r]] for k, r in np.ndindex(3, 2)])


def test_columns_chooses_the_channel_in_its_order(read):
    assert np.array_equal(read("a,b,c,d", H[:, 0], columns=["D", "a"]), H[:, :1, [3, 0]])
    assert np.array_equal(read("h1,h2,h3,h4", H[:, 0], columns=["h4", "h1"]), H[:, :1, [3, 0]])
    assert np.array_equal(read("", H[:, 0], columns=["1", "2"]), H[:, :1, 1:3])
    for columns, message in [(["e"], "'e', which heads 0"), (["a", "a"], "twice"), ("a", "list"), ([], "list")]:
        with pytest.raises(ValueError, match=message):
            read("a,b,c,d", H[:, 0], columns=columns)
    with pytest.raises(ValueError, match="text table"):
        cm.load_channels(H, axes="user rx tx", columns=["a"])
