"""Puts cells into a model. This file alone imports the package, and only the subject holds its terms."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from reference import dagger

import cvx_mimo as cm
from larger_models.cells import Cell, OrthogonalCell, RayleighCell, RingCell
from larger_models.quantity import Quantity, joined

LOWEST_DB, HIGHEST_DB = -60, 80
RATE_UNITS = {"nats": 1.0, "bits": 1 / np.log(2), "bit/s": 20e6 / np.log(2), "Gbit/s": 0.1 / np.log(2)}
SHAPES = [(1, 1, 1), (1, 2, 2), (1, 2, 4), (2, 1, 2), (2, 2, 2), (2, 2, 4), (3, 2, 3), (4, 1, 4), (6, 1, 3), (5, 2, 2)]


@dataclass
class Site:
    """A cell in the subject's units. `covariances` is set if the subject has them."""

    cell: Cell
    power_unit: float
    noise: float
    covariances: list | None = None

    @property
    def H(self):
        return self.cell.H * np.sqrt(self.noise / self.power_unit)


@dataclass
class Capacities:
    """What gives the twin's rates their values: ``rates * usual_rates`` is each site's capacity at `powers`."""

    sites: list[Site]
    powers: cp.Expression
    rates: cp.Variable
    usual_rates: np.ndarray


@dataclass
class Network:
    """What the ingredients build on. At the anchor, every power and every rate is one of its units."""

    powers: Quantity
    rates: Quantity
    nat: float
    capacities: Capacities
    has_budget: bool = False
    has_dark_cells: bool = False

    @property
    def size(self):
        return self.powers.size

    def rates_at(self, powers):
        """Both in the twin's units."""
        pairs = zip(self.capacities.sites, np.broadcast_to(powers, self.size), strict=True)
        return np.array([site.cell.capacity(power) for site, power in pairs]) / self.capacities.usual_rates


def scalar_atom(model, site, power):
    return cm.sum_capacity(site.H, power, noise=site.noise)


def pieces(model, site, power):
    cell, H = site.cell, site.H
    if model.has_parameters and model.chance(0.3):
        H = [cp.Parameter(h.shape, complex=True, value=h) for h in H]
    caps = None if cell.user_power is None else cell.user_power * site.power_unit
    problem = cm.SumPowerMAC(H, power, noise=site.noise, weights=cell.weights, user_power=caps)
    site.covariances = list(problem.Q)
    model.stated_rows += problem.constraints
    return problem.rate


def by_hand(model, site, power):
    """With no `power`, the caller limits the traces."""
    users, rx, tx = site.H.shape
    Q = site.covariances = [cp.Variable((rx, rx), hermitian=True) for _ in range(users)]
    model.stated_rows += [q >> 0 for q in Q]
    if power is not None:
        model.stated_rows.append(spent_by(site) <= power)
    signal = sum(dagger(h) @ q @ h for h, q in zip(site.H, Q, strict=True))
    return cp.log_det(np.eye(tx) + signal / site.noise)


def spent_by(site):
    return sum(cp.real(cp.trace(q)) for q in site.covariances)


SPELLINGS = {"scalar atoms": scalar_atom, "pieces": pieces, "log_det": by_hand}
FORMS = {
    "scalar atoms": 0.28,
    "many-cell atom": 0.28,
    "pieces": 0.1,
    "pieces with weights or caps": 0.1,
    "log_det": 0.1,
    "log_det, traces as powers": 0.05,
    "mixed forms": 0.09,
}


def draw_decibels(model, count):
    """Half of the models are at an everyday SNR."""
    strongest = model.rng.uniform(*((0, 35) if model.chance(0.5) else (LOWEST_DB, HIGHEST_DB)))
    spread = min(model.rng.choice([3, 10, 20, 40]), strongest - LOWEST_DB)
    return strongest - model.rng.permutation(np.append(0, model.rng.uniform(0, spread, count - 1)))


def draw_cell(model, shape, decibels, form, may_be_rayleigh):
    rng, snr = model.rng, 10 ** (decibels / 10)
    if form == "pieces with weights or caps":
        has_weights, has_caps = [(True, False), (False, True), (True, True)][rng.integers(3)]
        return OrthogonalCell.draw(rng, shape, snr, has_weights, has_caps)
    if may_be_rayleigh and RayleighCell.DECIBELS[0] <= decibels <= RayleighCell.DECIBELS[1]:
        return RayleighCell.draw(rng, shape, snr)
    return (RingCell if shape[0] > 1 and model.chance(0.4) else OrthogonalCell).draw(rng, shape, snr)


def draw_sites(model, count, form, has_uneven_powers):
    decibels = draw_decibels(model, count)
    power_unit = model.decades(-15, 9) if model.mixes_units else model.decades(-1, 2)
    power_units = power_unit * (model.decades(0, 4, count) if has_uneven_powers else np.ones(count))
    power_units *= power_unit / power_units.max()
    noise = power_unit * model.decades(-14, 0) if model.chance(0.6) else 1.0
    may_be_rayleigh = count <= 3 and model.chance(0.25)
    shapes = model.rng.choice(SHAPES, count)
    if form == "many-cell atom":
        shapes[:] = shapes[0]
    cells = [draw_cell(model, tuple(s), db, form, may_be_rayleigh) for s, db in zip(shapes, decibels, strict=True)]
    kinds = sorted({type(cell).__name__.removesuffix("Cell") for cell in cells})
    model.ingredients.append(
        f"{count} × {'/'.join(kinds)} as {form}, {decibels.min():.0f} to {decibels.max():.0f} dB, "
        f"powers of {power_unit:.0e}"
    )
    return [Site(cell, unit, noise) for cell, unit in zip(cells, power_units, strict=True)]


def draw_powers(model, units, may_be_bounded):
    count = len(units)
    if not may_be_bounded or model.chance(0.2):
        # A capacity holds its power nonnegative by itself.
        return model.link(cp.Variable(count), 1.0, units, is_nonneg=True)
    if count <= 6 and model.chance(0.15):
        return joined(*(model.nonneg_variable(1.0, unit) for unit in units))
    return model.nonneg_variable(np.ones(count), units)


def stated_rates(model, sites, form, powers):
    if form == "many-cell atom":
        return cm.sum_capacity(np.array([site.H for site in sites]), powers, noise=sites[0].noise)
    spellings = [spelling for name, spelling in SPELLINGS.items() if form.startswith((name, "mixed"))]
    return cp.hstack([model.rng.choice(spellings)(model, site, powers[j]) for j, site in enumerate(sites)])


def add_network(model, count, has_uneven_powers=False, must_grow=False):
    """If the rates `must_grow`, nothing here limits them."""
    forms = {name: share for name, share in FORMS.items() if not (must_grow and "caps" in name)}
    form = str(model.rng.choice(list(forms), p=np.divide(list(forms.values()), sum(forms.values()))))
    sites = draw_sites(model, count, form, has_uneven_powers)
    units = np.array([site.power_unit for site in sites])
    if form == "log_det, traces as powers":
        rates = cp.hstack([by_hand(model, site, None) for site in sites])
        powers = radiated = model.link(cp.hstack([spent_by(site) for site in sites]), 1.0, units, is_nonneg=True)
    else:
        powers = radiated = draw_powers(model, units, may_be_bounded=not must_grow)
        if not must_grow and model.habit("saturating amplifiers", 0.06):
            ceilings = model.rng.uniform(1.1, 2, count)
            radiated = Quantity(cp.minimum(powers.stated, ceilings * units), cp.minimum(powers.twin, ceilings), units)
        rates = stated_rates(model, sites, form, radiated.stated)

    usual_rates = np.array([site.cell.capacity(1.0) for site in sites])
    twin_rates = cp.Variable(count, value=np.ones(count))
    for j, site in enumerate(sites):
        power = cp.Variable()
        rate, rows = site.cell.conic_rate(power)
        model.inner_rows += [*rows, power <= radiated.twin[j], power >= 0, twin_rates[j] <= rate / usual_rates[j]]
    model.inner_rows.append(twin_rates >= -1)  # keeps the optimal face bounded where a rate does not matter
    capacities = Capacities(sites, radiated.twin, twin_rates, usual_rates)
    model.capacities.append(capacities)
    nat = model.pick(RATE_UNITS)
    return Network(powers, Quantity(rates, twin_rates, usual_rates).times(nat), nat, capacities)
