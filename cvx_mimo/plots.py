"""Plots, which need matplotlib. Each draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.region import Region
from cvx_mimo._api.result import Batch, Result
from cvx_mimo._api.schedule import Schedule
from cvx_mimo._api.uplink import Uplink
from cvx_mimo._core.statistics import mean_and_margin
from cvx_mimo._extras import require
from cvx_mimo._inputs.numbers import numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["capacity", "convergence", "region", "users"]

_MOST_USERS = 24


def convergence(results: Result | Mapping[str, Result], *, ax: Axes | None = None) -> Axes:
    """The certified gap, ``upper_bound / value − 1``, at each iteration.

    Args:
        results: A result of a solve with ``history=True``, or several by their labels.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If a result has no history.
        TypeError: If one is not a `Result`.

    Example:
        >>> cm.plots.convergence(cm.solve(cm.rayleigh(10, 2, 4, rng=0), 10.0, history=True)).get_xlabel()
        'iteration'
    """
    labelled = results if isinstance(results, Mapping) else {"": results}
    for result in labelled.values():
        _require_result(result, "results")
    histories = {label: result.history for label, result in labelled.items() if result.history is not None}
    if len(histories) < len(labelled):
        raise ValueError("a convergence plot needs results that were solved with history=True")
    ax = _axes(ax, xlabel="iteration", ylabel="certified relative gap")
    for label, history in histories.items():
        gaps = (history.upper_bound - history.value) / np.where(history.value > 0, history.value, np.nan)
        ax.semilogy(np.maximum(gaps, 1e-16), marker="." if len(gaps) < 50 else "", label=label)
    ax.locator_params("x", integer=True)
    if any(histories):
        ax.legend(frameon=False)
    return ax


def capacity(snr_db: ArrayLike, rates: Batch | ArrayLike, *, label: str = "capacity", ax: Axes | None = None) -> Axes:
    """The mean rate in bits against the SNR, in a band of 95% confidence.

    Args:
        snr_db: Power over noise, in dB.
        rates: A batch, or rates in nats, whose last axis follows `snr_db`. Any other axes are draws.
        label: The curve's name in the legend.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If `rates` does not follow `snr_db`.

    Example:
        >>> batch = cm.solve_batch(cm.rayleigh(10, 2, 4, draws=20, rng=0)[:, None], [1.0, 10.0])
        >>> ax = cm.plots.capacity([0, 10], batch)
    """
    snr_db, nats = numeric(snr_db, "snr_db", real=True), numeric(getattr(rates, "value", rates), "rates", real=True)
    if snr_db.ndim != 1 or nats.shape[-1:] != snr_db.shape:
        raise ValueError(f"the last axis of rates {nats.shape} must follow snr_db {snr_db.shape}")
    order = np.argsort(snr_db)
    mean, margin = mean_and_margin(nats.reshape(-1, len(snr_db))[:, order] / math.log(2))
    ax = _axes(ax, xlabel="power / noise, dB", ylabel="sum rate, bit/s/Hz")
    (line,) = ax.plot(snr_db[order], mean, marker="o", markersize=4, label=label)
    ax.fill_between(snr_db[order], mean - margin, mean + margin, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.legend(frameon=False)
    return ax


def region(boundary: Region, *, label: str = "", ax: Axes | None = None) -> Axes:
    """A two-user capacity region, in bits.

    Args:
        boundary: From ``cm.capacity_region``.
        label: Its name in the legend.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ImportError: If matplotlib is not installed.

    Example:
        >>> ax = cm.plots.region(cm.capacity_region(cm.rayleigh(2, 2, 4, rng=0), 10.0, points=9))
    """
    ax = _axes(ax, xlabel="user 0, bit/s/Hz", ylabel="user 1, bit/s/Hz")
    (line,) = ax.plot(*boundary.bits.T, label=label)
    (area,) = ax.fill(*np.vstack([boundary.bits, [0, 0]]).T, color=line.get_color(), alpha=0.15, linewidth=0)
    area.sticky_edges.x.append(0)
    area.sticky_edges.y.append(0)
    if label:
        ax.legend(frameon=False)
    return ax


def users(result: Result | Schedule | Uplink, *, ax: Axes | None = None) -> Axes:
    """Each served user's share of the power that is sent, and of the sum of the rates. At most 24 users are shown.

    The power is the base station's, in the default order or on average over a schedule's slots. On a real uplink it is
    each user's own.

    Args:
        result: From ``cm.solve``, ``cm.solve_tones`` or ``cm.solve_uplink``, or a `Schedule`.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ImportError: If matplotlib is not installed.
        TypeError: If `result` is none of those.

    Example:
        >>> ax = cm.plots.users(cm.solve(cm.rayleigh(10, 2, 4, rng=0), 10.0))
    """
    if not isinstance(result, Schedule | Uplink):
        _require_result(result, "result")
    elif result.shape:
        raise TypeError(f"result holds draws of shape {result.shape}; choose one by its index")
    sent = result.spent if isinstance(result, Uplink) else result.sent
    served = np.flatnonzero(sent)
    shown = np.sort(served[np.argsort(-sent[served])[:_MOST_USERS]])
    title = f"{len(served)} of {len(sent)} users served"
    if len(shown) < len(served):
        title += f", {len(shown)} shown"
    ax, places = _axes(ax, xlabel="user", ylabel="share, %", title=title), np.arange(len(shown))
    bars = {
        f"power sent ({sent.sum():.3g})": sent,
        f"rate ({result.rates.sum() / math.log(2):.3g} bits)": result.rates,
    }
    for offset, (label, amounts) in zip((-0.2, 0.2), bars.items(), strict=True):
        ax.bar(places + offset, 100 * amounts[shown] / (amounts.sum() or 1), 0.4, label=label)
    ax.set_xticks(places, [str(user) for user in shown], rotation=90 if len(shown) > 12 else 0)
    ax.margins(y=0.2)
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax


def _require_result(value: Any, name: str) -> None:
    if not isinstance(value, Result):
        raise TypeError(f"{name} must come from cm.solve or cm.solve_tones, got a {type(value).__name__}")


def _axes(ax: Axes | None, **labels: str) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot", "plots", "plotting").subplots(layout="constrained")[1]
    ax.set(**labels)
    return ax
