"""Timing and tables for the scripts. Import it first: it holds every library to one thread."""

import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[name] = "1"

import platform  # noqa: E402
import re  # noqa: E402
import time  # noqa: E402
import tracemalloc  # noqa: E402
from importlib.metadata import version  # noqa: E402
from pathlib import Path  # noqa: E402

DOCS = Path(__file__).resolve().parents[1] / "docs"


def timed(call, *args, **kwargs):
    """The seconds that one call takes, and what it returns."""
    began = time.perf_counter()
    answer = call(*args, **kwargs)
    return time.perf_counter() - began, answer


def best_time(call, *args, repeats=3, **kwargs):
    return min(timed(call, *args, **kwargs)[0] for _ in range(repeats))


def peak_bytes(call, *args, **kwargs):
    tracemalloc.start()
    call(*args, **kwargs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rounded(number):
    """Three significant digits, without an exponent."""
    return f"{float(f'{number:.3g}'):,.10g}"


def duration(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{rounded(seconds * scale)} {unit}"


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("cvxpy", "numpy", "numba", "scs", "clarabel"))
    cpu = model[1] if model else platform.processor()
    return f"Measured on {cpu} ({os.cpu_count()} cores), Python {platform.python_version()}, {packages}."


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Prints `text`, and puts it between the markers ``<!-- name -->`` and ``<!-- end -->`` of a docs page."""
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    before, rest = path.read_text("utf-8").split(f"<!-- {name} -->")
    path.write_text(f"{before}<!-- {name} -->\n\n{text}\n\n<!-- end -->{rest.split('<!-- end -->', 1)[1]}", "utf-8")
