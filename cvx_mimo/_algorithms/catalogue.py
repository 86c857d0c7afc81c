"""The published methods by name. A generator's keyword-only parameters are its `options`."""

from collections.abc import Callable, Mapping
from typing import Any

from cvx_mimo._algorithms.driver import Iterates
from cvx_mimo._algorithms.gradient_projection import cgp_paper, cgp_repaired, gradient_projection
from cvx_mimo._algorithms.minimax import minimax
from cvx_mimo._algorithms.steepest_descent import steepest_descent
from cvx_mimo._algorithms.water_filling import dual_decomposition, iwf1, iwf2, iwf_hybrid
from cvx_mimo._inputs.numbers import count, scalar

PUBLISHED: dict[str, Callable[..., Iterates]] = {
    "cgp-paper": cgp_paper,
    "cgp-repaired": cgp_repaired,
    "gradient-projection": gradient_projection,
    "iwf1": iwf1,
    "iwf2": iwf2,
    "iwf-hybrid": iwf_hybrid,
    "steepest-descent": steepest_descent,
    "dual-decomposition": dual_decomposition,
    "minimax": minimax,
}

OPEN_RANGES = {
    "sigma": (0, 1),
    "beta": (0, 1),
    "s": (0, float("inf")),
    "growth": (1, float("inf")),
    "max_sweeps": (0, float("inf")),
}


def read_options(algorithm: str, options: Mapping[str, Any]) -> dict[str, Any]:
    defaults = (PUBLISHED[algorithm].__kwdefaults__ if algorithm in PUBLISHED else None) or {}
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
