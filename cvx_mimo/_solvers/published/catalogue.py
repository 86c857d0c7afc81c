"""The published methods by name. A generator's keyword-only parameters are its `options`."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any

from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.numbers import count, scalar
from cvx_mimo._solvers.driver import Iterates, Method
from cvx_mimo._solvers.published.gradient_projection import cgp_repaired, gradient_projection
from cvx_mimo._solvers.published.minimax import minimax
from cvx_mimo._solvers.published.steepest_descent import steepest_descent
from cvx_mimo._solvers.published.water_filling import dual_decomposition, iwf1, iwf2, iwf_hybrid

PUBLISHED: dict[str, Callable[..., Iterates]] = {
    "cgp-paper": partial(gradient_projection, True),
    "cgp-repaired": cgp_repaired,
    "gradient-projection": partial(gradient_projection, False),
    "iwf1": iwf1,
    "iwf2": iwf2,
    "iwf-hybrid": iwf_hybrid,
    "steepest-descent": steepest_descent,
    "dual-decomposition": dual_decomposition,
    "minimax": minimax,
}

MAX_ITERS = 10_000

OPEN_RANGES = {
    "sigma": (0, 1),
    "beta": (0, 1),
    "s": (0, float("inf")),
    "growth": (1, float("inf")),
    "max_sweeps": (0, float("inf")),
}


def method(name: str) -> Method:
    def iterates(problem: Problem, settings: Settings) -> Iterates:
        return PUBLISHED[name](problem, settings.start, **read_options(name, settings.options or {}))

    return Method(name, iterates, max_iters=MAX_ITERS)


def read_options(algorithm: str, options: Mapping[str, Any]) -> dict[str, Any]:
    parameters = signature(PUBLISHED[algorithm]).parameters.values() if algorithm in PUBLISHED else ()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    checked: dict[str, Any] = {}
    for name, value in options.items():
        if name not in defaults:
            known = f"the options {', '.join(defaults)}" if defaults else "no options"
            raise ValueError(f"algorithm {algorithm!r} takes {known}, got {name!r}")
        checked[name] = (count if type(defaults[name]) is int else scalar)(value, f"options[{name!r}]")
        low, high = OPEN_RANGES.get(name, (-1, float("inf")))
        if not low < checked[name] < high:
            raise ValueError(f"options[{name!r}] must lie strictly between {low} and {high}, got {value}")
    return checked
