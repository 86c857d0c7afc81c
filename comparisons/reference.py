"""Independent truth, for these scripts and for the tests. It imports nothing of cvx_mimo."""

import cvxpy as cp
import numpy as np


def dagger(A):
    return np.conj(A).swapaxes(-1, -2)


def gaussian(rng, *shape):
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]


def padded(blocks, columns=None):
    """Matrices of unequal sizes in one array."""
    if isinstance(blocks, np.ndarray):
        return blocks
    rows = max(len(block) for block in blocks)
    out = np.zeros((len(blocks), rows, columns or np.shape(blocks[0])[1]), complex)
    for target, block in zip(out, blocks, strict=True):
        target[: len(block), : np.shape(block)[1]] = block
    return out


def interval(H, Q, power, noise=1.0, weights=None, user_power=None):
    """The rate that Q attains and the tangent-plane bound on the optimum. Raises if Q is infeasible.

    H and Q may have a leading axis of tones, which share the power and the caps.
    """
    H = padded(H)
    H, Q = H / np.sqrt(np.reshape(noise, (-1, 1, 1))), padded(Q, H.shape[-2])
    H, Q = (A.reshape(-1, *A.shape[-3:]) for A in (H, Q))
    tones, users, _, tx = H.shape
    weights = np.ones(users) if weights is None else np.asarray(weights, float)
    caps = np.minimum(np.broadcast_to(power if user_power is None else user_power, users), power)
    powers, beams = np.linalg.eigh(Q)
    if np.abs(Q - dagger(Q)).max() > 1e-12 * power or powers.min() < -1e-12 * power:
        raise AssertionError("Q is not positive semidefinite")
    if powers.sum() > power * (1 + 1e-11) or np.any(powers.sum(axis=(0, 2)) > caps * (1 + 1e-11)):
        raise AssertionError("Q spends too much")

    streams = np.sqrt(np.maximum(powers, 0))[..., None] * dagger(beams) @ H
    is_powered = streams.any(axis=(0, 2, 3))
    value, G, below = 0.0, np.zeros(Q.shape, complex), 0.0
    # S changes only at the weights of users with power. Above them all it is the identity.
    for level in np.unique(np.append(weights[is_powered], weights.max())):
        rows = streams[:, is_powered & (weights >= level)].reshape(tones, -1, tx)
        _, gains, axes = np.linalg.svd(np.hstack([rows, np.zeros((tones, tx, tx))]), full_matrices=False)
        heard = weights > below
        B = H[:, heard] @ (dagger(axes) / np.hypot(1, gains)[:, None])[:, None]
        value += (level - below) * np.log1p(gains**2).sum()
        G[:, heard] += (np.minimum(weights[heard], level) - below)[:, None, None] * B @ dagger(B)
        below = level
    slopes = np.linalg.eigvalsh(G)[..., -1].max(axis=0)
    order = np.argsort(-slopes)
    spent = np.minimum(caps[order], np.maximum(power - np.append(0, caps[order].cumsum()[:-1]), 0))
    return value, value + max(spent @ slopes[order] - np.vdot(G, Q).real, 0)


def schedule_rates(H, Q, orders, shares):
    """What each user gets on average. H and Q are ``(tones, users, ...)``, and a user hears those before it."""
    powers, beams = np.linalg.eigh(Q)
    streams, rates = np.sqrt(np.maximum(powers, 0))[..., None] * dagger(beams) @ H, np.zeros(H.shape[1])
    for order, share in zip(orders, shares, strict=True):
        heard = np.zeros((len(H), H.shape[3], H.shape[3]))
        for user in order:
            _, gains, axes = np.linalg.svd(heard, full_matrices=False)
            own = streams[:, user] @ (dagger(axes) / np.hypot(1, gains)[:, None])
            rates[user] += share * np.log1p(np.linalg.svd(own, compute_uv=False) ** 2).sum()
            heard = np.hstack([gains[..., None] * axes, streams[:, user]])
    return rates


def power_mean(rates, alpha, weights):
    if alpha == np.inf:
        return (rates / weights).min()
    shares, unit = weights / weights.sum(), rates.min() if alpha > 1 else rates.max()
    if alpha == 1:
        return np.exp(shares @ np.log(rates))
    return unit * (shares @ (rates / unit) ** (1 - alpha)) ** (1 / (1 - alpha))


def textbook(H, power, weights=None):
    """The model as papers state it, with a Hermitian variable for each user."""
    Q = [cp.Variable((len(h), len(h)), hermitian=True) for h in H]
    identity, signals = np.eye(H[0].shape[1]), [dagger(h) @ q @ h for h, q in zip(H, Q, strict=True)]
    if weights is None:
        rate = cp.log_det(identity + sum(signals))
    else:
        order = np.argsort(weights)[::-1]
        steps = -np.diff(np.append(np.asarray(weights)[order], 0))
        rate = sum(s * cp.log_det(identity + sum(signals[k] for k in order[: i + 1])) for i, s in enumerate(steps) if s)
    budget = sum(cp.real(cp.trace(q)) for q in Q) <= power
    return cp.Problem(cp.Maximize(rate), [budget, *(q >> 0 for q in Q)])


def by_subsets(H, power):
    """Each user's rate, and the limits of the capacity region as a textbook writes them."""
    Q, rates = [cp.Variable((len(h), len(h)), hermitian=True) for h in H], cp.Variable(len(H), nonneg=True)
    limits = [q >> 0 for q in Q] + [sum(cp.real(cp.trace(q)) for q in Q) <= power]
    for code in range(1, 2 ** len(H)):
        users = [user for user in range(len(H)) if code >> user & 1]
        signal = sum(dagger(H[user]) @ Q[user] @ H[user] for user in users)
        limits.append(cp.sum(rates[users]) <= cp.log_det(np.eye(H[0].shape[1]) + signal))
    return rates, limits


def awkward_problem(rng):
    """Channels and a power of a random shape, rank, likeness and SNR, and the name of their kind."""
    users = int(np.exp(rng.uniform(0, np.log(300))))
    rx, tx = int(rng.choice([1, 1, 2, 2, 3, 4, 4, 6, 8])), int(np.exp(rng.uniform(0, np.log(33))))
    H = gaussian(rng, users, rx, tx)
    kind = str(rng.choice(KINDS))
    if kind == "real":
        H = H.real
    elif kind == "path loss":
        H = H * 10 ** rng.uniform(-4, 0, (users, 1, 1))
    elif kind == "correlated":
        H = H @ (10 ** -np.linspace(0, rng.uniform(0, 5), tx)[:, None] * np.linalg.qr(gaussian(rng, tx, tx))[0])
    elif kind == "low rank":
        rank = rng.integers(1, tx + 1)
        H = H[..., :rank] @ gaussian(rng, rank, tx)
    elif kind == "keyhole":
        H = H[:, :, :1] @ gaussian(rng, users, 1, tx)
    elif kind == "line of sight":
        angles = rng.uniform(-1, 1, (2, users, 1, 1)) * np.pi * 10 ** rng.uniform(-2, 0)
        H = np.exp(1j * (angles[0] * np.arange(rx)[:, None] + angles[1] * np.arange(tx))) + H * 10 ** rng.uniform(-9, 0)
    elif kind == "duplicates":
        H = H[rng.integers(0, 1 + users // 3, users)]
    elif kind == "near duplicates":
        H = H[rng.integers(0, 1 + rng.integers(users), users)] + 10 ** rng.uniform(-12, -1) * gaussian(rng, *H.shape)
    elif kind == "sparse":
        H = H * (rng.random(H.shape) < rng.uniform(0.1, 0.6))
    elif kind == "small integers":
        H = rng.integers(-1, 2, H.shape).astype(float)
    return H, 10 ** rng.uniform(*((-10, 10) if rng.random() < 0.5 else (-2, 4))), kind


KINDS = [
    "Rayleigh", "real", "path loss", "correlated", "low rank", "keyhole",
    "line of sight", "duplicates", "near duplicates", "sparse", "small integers",
]  # fmt: skip


def downlink_objective(H, covariances, order=None):
    """Each user's rate at unit noise. With dirty-paper coding it hears those later in `order`; without, everyone."""
    rates = []
    for k, h in enumerate(H):
        heard = [j for j in range(len(H)) if j != k] if order is None else order[list(order).index(k) + 1 :]
        noise = np.eye(len(h)) + sum(h @ covariances[j] @ dagger(h) for j in heard)
        rates.append(np.linalg.slogdet(noise + h @ covariances[k] @ dagger(h))[1] - np.linalg.slogdet(noise)[1])
    return np.array(rates)


def rates_of_beams(H, precoders, order):
    """The same under dirty-paper coding, from each user's beams. It stays exact for rates near zero."""
    rates, later = np.zeros(len(H)), np.zeros((H.shape[2], H.shape[1]))
    for user in reversed(order):
        axes, gains, _ = np.linalg.svd(H[user] @ later, full_matrices=False)
        own = dagger(axes / np.hypot(1, gains)) @ H[user] @ precoders[user]
        rates[user] = np.log1p(np.linalg.svd(own, compute_uv=False) ** 2).sum()
        later = np.hstack([later, precoders[user]])
    return rates


def uplink_rates_through(G, precoders, receivers, order, noise_cov):
    """Each user's rate behind its own linear filter, hearing only those decoded after it."""
    rates, heard = np.zeros(len(G)), noise_cov
    for user in reversed(order):
        arriving, U = G[user] @ precoders[user], receivers[user][:, receivers[user].any(axis=0)]
        before, heard = heard, heard + arriving @ dagger(arriving)
        rates[user] = np.linalg.slogdet(dagger(U) @ heard @ U)[1] - np.linalg.slogdet(dagger(U) @ before @ U)[1]
    return rates


def awkward_limits(rng, H, power):
    """Tones made from H, and weights or caps of a random spread, with ties and zeros. At least one of the three."""
    users, kinds = len(H), rng.integers(1, 8)
    tones, limits = H[None], {}
    if kinds & 1:
        decades = rng.choice([1e-6, 0.01, 0.6, 0.6, 3, 6, 12])
        weights = 10 ** rng.uniform(-decades, 0, users) * 10 ** rng.uniform(-3, 3)
        if rng.random() < 0.3:
            weights = weights[rng.integers(0, 1 + users // 3, users)]
        limits["weights"] = weights * (rng.random(users) > rng.choice([0, 0, 0.3]))
    if kinds & 2:
        shares = [np.ones(users), rng.uniform(0, 2, users), 10 ** rng.uniform(-6, 1, users)][rng.integers(3)]
        caps = power / users * shares * rng.choice([0.5, 1, 2, 4, users / 4])
        limits["user_power"] = np.where(rng.random(users) < rng.choice([0, 0, 0.3]), rng.choice([0, np.inf]), caps)
    if kinds & 4:
        count = int(np.exp(rng.uniform(np.log(2), np.log(max(3, min(65, 8000 / H.size))))))
        fading = 10 ** rng.uniform(-rng.choice([0, 1, 3]), 0, (count, 1, 1, 1))
        tones = fading * (H + rng.choice([0, 1e-6, 1]) * np.abs(H) * gaussian(rng, count, *H.shape))
    return tones, limits
