import numpy as np
import pytest

import cvx_mimo as cm

WANT = np.array([[0.5 + 1.25j, -2e-7 - 0.75j], [3.5 - 1j, -0.25 + 2j]])
CLEAN = "0.5+1.25i,-2e-07-0.75i\n3.5-1i,-0.25+2i\n"


@pytest.fixture
def read(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "H.csv").write_bytes(text.encode(encoding))
        return cm.load_channels(tmp_path / "H.csv", axes="user tx")[:, 0]

    return load


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("i", "j").upper().rstrip(),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", " ; "),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("-", "−").replace("\n", ",,\r"),
        "Channels of run 7\n\n,,\ntx 1,tx 2\n" + CLEAN.replace("\n", "\n\n"),
        "# Channels\n# 2026-01-02\n" + CLEAN + "% the end\n",
        "   0.5 + 1.25i  -2e-07 - 0.75i\n   3.5 - 1i  -0.25 + 2i\n",
        " (0.5+1.25j), (-2e-07+-0.75j)\n (3.5-j), (-0.25+j2)\n",
        '"0,5+1,25i","-2e-07-0,75i"\n"3,5-1i","-0,25+2i"\n',
        ",0,1\n0,(0.5+1.25j),(-2e-07-0.75j)\n1,(3.5-1j),(-0.25+2j)\n",
        "0,1\n" + CLEAN,
        "name,a1,a2\nuser 1,0.5+1.25i,-2e-07-0.75i\nuser 2,3.5-1i,-0.25+2i\n",
        "user,h0_re,h0_im,h1_re,h1_im\n0,0.5,1.25,-2e-7,-0.75\n1,3.5,-1,-0.25,2\n",
        "real1;real2;imag1;imag2\n0,5;-2e-7;1,25;-0,75\n3,5;-0,25;-1;2\n",
        "# re im re im\n0.5,1.25,-2e-7,-0.75\n3.5,-1,-0.25,2\n",
        "re0,im0,re1,im1\n# lab B\nV,V,V,V\n0.5,1.25,-2e-7,-0.75\n3.5,-1,-0.25,2\n",
        "# user_id,a1,a2\n3.0,0.5+1.25i,-2e-07-0.75i\n7.0,3.5-1i,-0.25+2i\n",
        "a1,a2,user\n0.5+1.25i,-2e-07-0.75i,ue1\n3.5-1i,-0.25+2i,ue2\n4+0.25i,-0.25+1.25i,Total\n",
        "a1,index,a2,total\n0.5+1.25i,1,-2e-07-0.75i,0.5+0.5i\n3.5-1i,2,-0.25+2i,3.25+1i\n",
        "id,a1,when,a2,notes\n1,0.5+1.25i,2026-01-02,-2e-07-0.75i\n2,3.5-1i,2026-01-03,-0.25+2i,at 2; ok\nSum,4+.25i\n",
        '"h0_re","h0_im","h1_re","h1_im"\n"x",0.5,1.25,-2e-7,-0.75\n"y",3.5,-1,-0.25,2\n',
        "user,0,1\n0,0.5+1.25i,-2e-07-0.75i\n1,3.5-1i,-0.25+2i\n",
        'h1,h2,note\n0.5+1.25i,-2e-07-0.75i,"two\nlines"\n3.5-1i,-0.25+2i,total loss\n',
        "h1,,h2,\nre,im,re,im\n0.5,1.25,-2e-7,-0.75\n3.5,-1,-0.25,2\n",
        "Channels of run 7\n" + CLEAN.replace(",", " "),
        "Channels for each user\nre1 im1 re2 im2\n0.5 1.25 -2e-7 -0.75\n3.5 -1 -0.25 2\n",
        "user,h1,h2\n#1,0.5+1.25i,-2e-07-0.75i\n#2,3.5-1i,-0.25+2i\n",
        "user,h1,h2,note\n1,0.5+1.25i,-2e-07-0.75i,total\n2,3.5-1i,-0.25+2i,average\n",
        "".join(f"# next user\n{line}\n" for line in CLEAN.split()),
        "```csv\n" + CLEAN + "```\n",
        "# re im re im\n0.5 1.25 -2e-7 -0.75\n3.5 -1 -0.25 2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ordinary_files_equal_the_clean_one(read, text, encoding):
    assert np.array_equal(read(text, encoding), WANT)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32", "cp1252"])
def test_letters_beyond_ascii(read, encoding):
    assert np.array_equal(read("Kanäle in µV\n" + CLEAN.replace("-", "–"), encoding), WANT)


def test_a_first_row_that_looks_like_words_is_data(read):
    assert read("user,h1,h2\nue0,j1,j2\nue1,3,4\n").tolist() == [[1j, 2j], [3, 4]]


@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize(
    "line, delimiter",
    [
        ("distance (m) gain fading", " "),
        ("distance in m, gain and fading", " "),
        ("distance (m) gain fading", ","),
        ("columns: distance gain fading", "\t"),
        ("distance,gain,fading", ";"),
        ("Distance,Channel", ","),
    ],
)
def test_a_title_that_could_be_the_header_is_refused(read, tmp_path, mark, line, delimiter):
    with pytest.raises(ValueError, match=r"line 1, .* could be a title or the header.*columns="):
        read(f"{mark}{line}\n" + "120 0.5 1.5\n340 0.7 2.5\n".replace(" ", delimiter))
    chosen = cm.load_channels(tmp_path / "H.csv", axes="user tx", columns=["1", "2"])
    assert chosen[:, 0].tolist() == [[0.5, 1.5], [0.7, 2.5]]


@pytest.mark.parametrize(
    "title, delimiter",
    [("Channel matrix", " "), ("# Channels of the seventh run", ","), ("Channels of the seventh run\nh1 h2 h3", " ")],
)
def test_other_titles_over_real_numbers_are_left_out(read, title, delimiter):
    assert read(f"{title}\n" + "0.5 1.5 2.5\n".replace(" ", delimiter)).tolist() == [[0.5, 1.5, 2.5]]


@pytest.mark.parametrize("header", ["", "h1,h2\n"])
@pytest.mark.parametrize(
    "remark, word",
    [
        ("Gains of the seventh run in dB", "dB"),
        ("# unit: dBm", "dBm"),
        ("% SNR 10 dB; the values are in degrees", "degrees"),
        ("# Gains in dB: 2 users at noon", "dB"),
        ("# magnitude and phase", "magnitude"),
        ("# real and imaginary parts by turns", "imaginary"),
    ],
)
def test_a_remark_that_gives_real_numbers_another_form(read, tmp_path, header, remark, word):
    with pytest.raises(ValueError, match=f"'{word}'.*columns="):
        read(f"{remark}\n{header}-3.5,1.5\n-7.5,2.5\n")
    chosen = cm.load_channels(tmp_path / "H.csv", axes="user tx", columns=["h1", "h2"] if header else ["0", "1"])
    assert chosen[:, 0].tolist() == [[-3.5, 1.5], [-7.5, 2.5]]
    assert np.array_equal(read(f"{remark}\n{header}{CLEAN}"), WANT)


@pytest.mark.parametrize("remark", ["# at an SNR of 10 dB", "# Power (dBm): 30", "# snr_db=10, tilt=6°", "# 21 °C"])
def test_a_setting_in_a_remark_is_no_unit(read, remark):
    assert read(f"{remark}\nh1,h2\n0.5,1.5\n").tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize(
    "matrix",
    [[[1, 0], [0, 1]], [[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [[2, 1, 0], [1, 2, 1], [0, 1, 2]], [[1], [2], [3]]],
)
def test_typed_matrices_have_no_ids(read, matrix):
    assert read("".join(",".join(map(str, row)) + "\n" for row in matrix)).tolist() == matrix


def test_totals_that_add_up_are_left_out(read):
    text = "user,h1,h2\na,0.33,1\nb,0.33,2\nSubtotal,0.67,3\nc,0.5,4\nSubtotal,0.5,\nGrand total,1.17,7\n"
    assert read(text).tolist() == [[0.33, 1], [0.33, 2], [0.5, 4]]


def test_real_files_stay_real(read):
    matrix = read("1,2,3\n4,5,-6\n")
    assert matrix.dtype == float and matrix.tolist() == [[1, 2, 3], [4, 5, -6]]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "no row of numbers"),
        (CLEAN[:-10], "line 2 has nothing in column 2"),
        (CLEAN[:-5], "cut off"),
        (CLEAN.replace("0.5+1.25i", ""), "line 1"),
        (CLEAN.replace("0.5+1.25i", "0.5x"), "line 1 has '0.5x'"),
        ("NaN,NaN\n" + CLEAN, "line 1"),
        ("#N/A,#N/A\n" + CLEAN, "line 1"),
        (CLEAN + "seven,7\n", "line 3"),
        ("a,0.5,1.5\nb,1.5,2.5\nMean,1,2\n", "line 3, 'Mean', seems to hold a statistic"),
        ("a,b,average\n0.5,1.5,1\n", "column 'average'"),
        ("ue1,0.5,1.5\nue2,1.5,2.5\nSumme,2,4\n", "line 3, 'Summe', seems to be a total"),
        ("Ann,0.5,1.5\nSum,0.7,2.5\nBob,1.5,2.5\n", "line 2, 'Sum', is not the sum"),
        ("id,h1,h2\n1,0.5+1i,2\n2,3.5-3i,1\nTotal,4,3\n", "line 4, 'Total', is not the sum"),
        ("1,512,-340\n2,77,901\n", "column 1 could be data or row numbers.*columns="),
        ("1,5,-3\n2,7,9\n3,1,4\n", "column 1 could be data or row numbers"),
        ("0.0e+00 5.0e-01\n1.0e+00 2.5e-01\n", "column 1 could be data or row numbers"),
        ("0.5,0.1,2\n0.7,0.3,3\n0.2,0.9,1\n", "column 3 could be data or row numbers"),
        ("(0+0j) (1+2j)\n(1+0j) (3-1j)\n", "column 1 could be data or row numbers"),
        ("distance channel\n120 0.5 1.5 2.5\n", "could be a title or the header"),
        ("# distance h\n120,0.5,1.5,2.5\n", "could be a title or the header"),
        ("101,0.5\n102,0.7\n103,0.2\n", "column 1 could be data or row numbers"),
        ("distance in m,channel\n120,0.5,1.5,2.5,3.5\n", "could be a title or the header"),
        ("0.5,1.5 dB\n0.7,2.5 dB\n", "line 1 has '1.5 dB'"),
        ("0.5,NaN\n0.7,NaN\n", "line 1 has 'NaN'"),
        ("0.5,lost\n0.7,2.5\n", "line 1 has 'lost'"),
        ("0.5,lost,0.7\n", "line 1 has 'lost'"),
        ("1,234\t2,500\n3,100\t7\n", "decimals or thousands"),
        ("0,5;1.5\n2;3\n", "mixes"),
        ("0,05\n1,25\n", "decimal marks or delimiters"),
        ("0,1\n0.5,1.5\n", "column numbers"),
        ("1,0.5\n2,1.5\n", "row numbers"),
        ("1.0 +2.0i\n3.0 -4.0i\n", "by turns"),
        ("h0_real,h1_real\n0.5,1.5\n", "'h0_real' is one part"),
        ("1,0.5,-0.3\n2,0,0.9\n", "row numbers"),
        ("0,1,2\n5,-3,7\n", "column numbers"),
        ("mag1,ang1\n0.5,1.5\n", "'mag1' holds a level or an angle"),
        ("0,0,0.5,1.5\n0,1,0.2,0.1\n1,0,0.5,1.5\n1,1,0.2,0.1\n", "row numbers"),
        ("user,h1,h2\nue0,,\nue1,0.5,1.5\n", "line 2 has nothing in column 2"),
        ('h1,h2,note\n0.5,1.5,"a\n0.7,2.5,b\n', "quotation mark on line 2"),
        ("h1,h2\ndB,deg\n0.5,1.5\n", "'dB' holds a level or an angle"),
        ("Real,,Imag\nh1,h2,h3,h4\n0.5,1.5,2.5,3.5\n", "line 1 has 'Real'"),
        ("0.5 +1.5j 0.3 +0j\n", "by turns"),
        ("1,2;\n3,4;\n", "line 1 has '2;'"),
        ("distance,h1\n120,0.5,0.6\n", "'distance' is not an index"),
        ("# distance: m,h1,h2\n120,0.5,0.6\n", "'distance: m' is not an index"),
        ("Gain [dB] Phase [deg]\n-3.5 120\n", "a level or an angle"),
        ("120,1+2i\n340,3-1i\n", "column 1 is real among complex ones"),
        ("user,tx,value,unit\n0,0,-3,dB\n0,1,-4,dB\n", "'unit' says that a row holds 'dB'"),
        ("kind,h1,h2\nreal,0.5,1.5\nimag,0.7,2.5\n", "'kind' says that a row holds 'real'"),
        (f"# user 1\n{CLEAN}# user 2\n{CLEAN}", "2 equal blocks"),
        ("0.5,(1.5)\n", "line 1 has"),
        ("h1,h2,h3\n0.5,1.5,\n", "line 2 has nothing in column 3"),
        ("\0\0\1", "neither text"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_fuzzed_text_never_crashes_or_loses_a_row(read, rng):
    text, outcomes = CLEAN * 2, set()
    for _ in range(3000):
        place, mark = rng.integers(len(text)), rng.choice(list("0159.,;-+eij \t\"'()x_|"))
        try:
            matrix = read(text[:place] + mark + text[place + rng.integers(2) :])
        except ValueError as error:
            outcomes.add("refused")
            assert "cannot be read as a table" in str(error)
        else:
            outcomes.add("read")
            assert matrix.shape == (4, 2) and np.count_nonzero(matrix != np.vstack([WANT, WANT])) <= 1
    assert outcomes == {"read", "refused"}
