"""Runs the manual's examples, and keeps the pictures that they save. It needs the extras for plots and Dask."""

from measure import DOCS  # isort: skip

import re
import shlex
import shutil
from contextlib import chdir
from tempfile import TemporaryDirectory

from cvx_mimo.cli import main


def redraw(page):
    text = page.read_text("utf-8")
    shown = re.findall(r"\]\(figures/(.*?)\)", text)
    own = [name for name in shown if text.count(name) > 1]  # paper.py draws the other
    if not own:
        return
    with TemporaryDirectory() as scratch, chdir(scratch):
        names = {}
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(code, names)
        for line in re.findall(r"^\$ cvx-mimo (.*)", text, re.MULTILINE):
            assert main(shlex.split(line)) == 0
        for name in own:
            shutil.copy(name, DOCS / "figures")


if __name__ == "__main__":
    for page in sorted(DOCS.glob("*.md")):
        redraw(page)
