"""Rates as users write them, with twins that keep their digits at any SNR."""

import cvxpy as cp
import numpy as np
from larger_models.cells import FAINT
from larger_models.quantity import Quantity
from larger_models.variables import real_embedding
from reference import dagger
from scipy.special import roots_sh_jacobi

from matrix_models.covariances import real

EVERYDAY_DB, LOW_DB, HIGH_DB = (0, 25), (-60, -10), (35, 80)


def draw_snr(model, decibels):
    level = model.rng.uniform(*decibels)
    model.ingredients.append(f"{level:.0f} dB")
    return 10 ** (level / 10)


def trace_of_fraction(A, P):
    """``tr(Aᴴ P⁻¹ A)``. CVXPY's value of it is unsound for complex matrices."""
    if not (A.is_complex() or P.is_complex()):
        return cp.matrix_frac(A, P)
    return cp.matrix_frac(cp.vstack([cp.real(A + 0j), cp.imag(A + 0j)]), real_embedding(P + 0j))


def faint_rate(signal, snr):
    """``log det(I + snr S) / snr``, as ``tr S − snr ∫ t tr(S (I + t snr S)⁻¹ S) dt`` over [0, 1].

    The quadrature is within 1e-8 of it while S is at most 4.
    """
    identity = np.eye(signal.shape[0])
    nodes, weights = roots_sh_jacobi(1 if snr < 1e-3 else 2, 2, 2)
    losses = [trace_of_fraction(signal, identity + node * snr * signal) for node in nodes]
    return real(cp.sum(cp.multiply(identity, signal))) - snr * weights @ cp.hstack(losses)


def whitened_rate(links, snr):
    """The log_det's argument is the identity at the anchor."""
    gains, axes = np.linalg.eigh(sum(H @ Q.anchor @ dagger(H) for H, Q in links))
    levels = 1 + snr * np.maximum(gains, 0)
    whitener = dagger(axes * np.sqrt(snr / levels))
    signal = sum((whitener @ H) @ Q.matrix.twin @ dagger(whitener @ H) for H, Q in links)
    return cp.log_det(np.diag(1 / levels) + signal) + np.log(levels).sum()


def channel(model, H):
    is_parameter = model.has_parameters and model.chance(0.2)
    return cp.Parameter(H.shape, complex=np.iscomplexobj(H), value=H) if is_parameter else H


def stated_signal(model, links, gains):
    """`gains` is the power gain at each receiving antenna."""
    signals = []
    for H, Q in links:
        G = channel(model, np.sqrt(gains / Q.unit)[:, None] * H / Q.scales)
        signals.append(G @ Q.matrix.stated @ (G.H if isinstance(G, cp.Parameter) else dagger(G)))
    return sum(signals)


def rate(model, links, snr, has_uneven_noise=False):
    """``log det(I + snr Σ H Q Hᴴ)`` for pairs (H, Q). Uneven noise takes the place of I, and adds a constant."""
    side = len(links[0][0])
    noise = model.decades(-12, 0, side) if has_uneven_noise and snr >= FAINT else np.ones(side)
    divisor = model.any_unit() if model.chance(0.3) else 1.0
    signal = stated_signal(model, links, snr * noise * divisor)
    stated = cp.log_det(np.diag(noise) + (signal if divisor == 1 else signal / divisor))
    if snr < FAINT:
        return Quantity(stated, faint_rate(sum(H @ Q.matrix.twin @ dagger(H) for H, Q in links), snr), snr)
    unit = min(snr, 1.0)
    return Quantity(stated, (whitened_rate(links, snr) + np.log(noise).sum()) / unit, unit)


def parallel_rate(model, gains, powers, snr):
    """``Σ log(1 + snr g p)``."""
    p = powers.variable
    received = cp.multiply(model.given(snr * gains / p.unit), p.stated)
    stated = cp.sum(cp.log1p(received) if model.chance(0.5) else cp.log(1 + received))
    if snr < FAINT:
        return Quantity(stated, faint_rate(cp.diag(cp.multiply(gains, p.twin)), snr), snr)
    levels, unit = 1 + snr * gains * p.anchor, min(snr, 1.0)
    twin = cp.sum(cp.log(1 / levels + cp.multiply(snr * gains / levels, p.twin))) + np.log(levels).sum()
    return Quantity(stated, twin / unit, unit)
