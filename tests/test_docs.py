"""Runs every Python example of the manual. A ``text`` block straight after one is its output."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.io

import cvx_mimo as cm
from cvx_mimo.cli import main

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n+```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        if "import torch" in code:
            pytest.importorskip("torch")
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if shown:
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(shown, printed, flags), printed


@pytest.mark.parametrize("page", ["files.md", "design.md"])
def test_commands(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("channels.mat", {"H": 1e-6 * cm.rayleigh(3, 2, 4, draws=5, rng=0).transpose(2, 3, 1, 0)})
    lines = re.findall(r"^\$ cvx-mimo (.*)", (ROOT / "docs" / page).read_text("utf-8"), re.MULTILINE)
    assert lines and [main(shlex.split(line)) for line in lines] == [0] * len(lines)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_the_round_trip_in_octave(tmp_path):
    [code] = re.findall(r"```matlab\n(.*?)```", (ROOT / "docs" / "files.md").read_text("utf-8"), re.DOTALL)
    code = code.replace("cvx-mimo", f'"{sys.executable}" -m cvx_mimo')
    done = subprocess.run(["octave-cli", "--norc", "--eval", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "optimal" in done.stdout, done.stderr


def test_the_list_of_calls_is_that_of_the_code():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert runpy.run_path(str(ROOT / "docs" / "summary.py"))["with_summary"](page) == page, "run docs/summary.py"
