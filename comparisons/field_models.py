"""Convex models of transmit covariances as researchers write them. None has a form that the engine takes."""

import cvxpy as cp
import numpy as np
from reference import dagger, gaussian

POWER, USERS = 10.0, 4


def covariances(count, antennas):
    """The variables, and their cones."""
    variables = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(count)]
    return variables, [Q >> 0 for Q in variables]


def link_rate(channel, Q):
    return cp.log_det(np.eye(len(channel)) + channel @ Q @ dagger(channel))


def beam_power(beam, Q):
    return cp.real(beam @ Q @ beam.conj())


def total_power(Q):
    return cp.real(cp.trace(Q))


def array_response(antennas, degrees):
    return np.exp(1j * np.pi * np.sin(np.deg2rad(degrees)) * np.arange(antennas))


def multicast(rng, antennas):
    (Q,), cones = covariances(1, antennas)
    rates = cp.hstack([link_rate(channel, Q) for channel in gaussian(rng, 6, 2, antennas)])
    return cp.Problem(cp.Maximize(cp.min(rates)), [total_power(Q) <= POWER, *cones])


def fading_link(rng, antennas, draws=50):
    """The transmitter knows only the correlation, so it maximises the mean rate over draws."""
    (Q,), cones = covariances(1, antennas)
    distances = np.abs(np.arange(antennas)[:, None] - np.arange(antennas))
    channels = gaussian(rng, draws, 2, antennas) @ 0.7**distances
    mean_rate = cp.sum(cp.hstack([link_rate(channel, Q) for channel in channels])) / draws
    return cp.Problem(cp.Maximize(mean_rate), [total_power(Q) <= POWER, *cones])


def secrecy_step(rng, antennas):
    """The eavesdropper's rate is replaced by its tangent at even power."""
    (Q,), cones = covariances(1, antennas)
    wanted, overheard = gaussian(rng, 4, antennas), gaussian(rng, 3, antennas)
    received = np.eye(3) + POWER / antennas * overheard @ dagger(overheard)
    leak = total_power(dagger(overheard) @ np.linalg.inv(received) @ overheard @ Q)
    return cp.Problem(cp.Maximize(link_rate(wanted, Q) - leak), [total_power(Q) <= POWER, *cones])


def angle_bound(rng, antennas):
    """The most Fisher information on a target's angle, when its gain is unknown too, above a floor on the rate."""
    (Q,), cones = covariances(1, antennas)
    channel, response = gaussian(rng, 4, antennas), array_response(antennas, 23)
    echoes = np.array([1j * np.linspace(-0.5, 0.5, antennas) * response, response]).conj()
    even_rate = np.log1p(POWER / 4 * np.linalg.svd(channel, compute_uv=False) ** 2).sum()
    information = cp.Variable()
    fisher = echoes @ Q @ dagger(echoes) >> information * np.diag([1.0, 0.0])
    limits = [fisher, link_rate(channel, Q) >= 0.9 * even_rate, total_power(Q) <= POWER]
    return cp.Problem(cp.Maximize(information), limits + cones)


def signals_and_interference(rng, beams):
    powers = [[beam_power(channel, W) for W in beams] for channel in gaussian(rng, len(beams), beams[0].shape[0])]
    return [(row[user], sum(row[:user] + row[user + 1 :])) for user, row in enumerate(powers)]


def sinr_targets(rng, antennas):
    beams, cones = covariances(USERS, antennas)
    targets = [signal >= 10 * (1 + others) for signal, others in signals_and_interference(rng, beams)]
    return cp.Problem(cp.Minimize(total_power(sum(beams))), targets + cones)


def beams_that_sense(rng, antennas):
    """A convex step towards the best sum rate, which also lights two angles."""
    beams, cones = covariances(USERS, antennas)
    step = sum(cp.log1p(signal + others) - others / 1.5 for signal, others in signals_and_interference(rng, beams))
    sent = sum(beams)
    floors = [beam_power(array_response(antennas, degrees), sent) >= 1.5 * POWER for degrees in (-29, 34)]
    return cp.Problem(cp.Maximize(step), [cp.real(cp.diag(sent)) <= POWER / antennas, *floors, *cones])


def reflecting_surface(rng, antennas):
    """The semidefinite relaxation of its phases."""
    (phases,), cones = covariances(1, antennas)
    gains = cp.hstack([beam_power(path, phases) / antennas for path in gaussian(rng, USERS, antennas)])
    return cp.Problem(cp.Maximize(cp.min(cp.log1p(gains))), [cp.real(cp.diag(phases)) == 1, *cones])


def extended_target(rng, antennas):
    """Its Cramér-Rao bound, ``tr Q⁻¹``, is written so that the rivals take it too."""
    (Q,), cones = covariances(1, antennas)
    limits = [cp.matrix_frac(np.eye(antennas), Q) <= 2 * antennas, total_power(Q) <= antennas]
    return cp.Problem(cp.Maximize(link_rate(gaussian(rng, 4, antennas), Q)), limits + cones)


def relay(rng, antennas):
    """The cut-set bound. The source has the first half of the antennas, and the relay the other."""
    half = antennas // 2
    (joint,), cones = covariances(1, antennas)
    (unknown_to_relay,), own_cones = covariances(1, half)
    source = np.eye(antennas, half)
    cuts = [link_rate(gaussian(rng, 4, antennas), joint), link_rate(2 * gaussian(rng, 4, half), unknown_to_relay)]
    budgets = [total_power(joint[own, own]) <= POWER / 2 for own in (slice(half), slice(half, None))]
    limits = [joint >> source @ unknown_to_relay @ source.T, *budgets]
    return cp.Problem(cp.Maximize(cp.minimum(*cuts)), limits + cones + own_cones)


def tones_under_antenna_limits(rng, antennas, tones):
    variables, cones = covariances(tones, antennas)
    rates = cp.hstack([link_rate(gaussian(rng, 2, antennas), Q) for Q in variables])
    return cp.Problem(cp.Maximize(cp.sum(rates)), [cp.real(cp.diag(sum(variables))) <= tones, *cones])


def many_rows(rng, antennas):
    (Q,), cones = covariances(1, antennas)
    return cp.Problem(cp.Maximize(link_rate(gaussian(rng, 4, antennas), Q)), [cp.real(cp.diag(Q)) <= 1, *cones])


MODELS = {
    "multicast to 6 users": multicast,
    "the mean rate over 50 draws": fading_link,
    "a secrecy step": secrecy_step,
    "the bound on an angle": angle_bound,
    "least power for 4 SINR targets": sinr_targets,
    "4 beams that also sense": beams_that_sense,
    "a reflecting surface": reflecting_surface,
    "the bound on an extended target": extended_target,
    "a relay's cut-set bound": relay,
}
