"""Zero forcing, and the rates of anyone's precoders."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.duality import received_rates
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.precoders import read_precoders
from cvx_mimo._inputs.problem import read_order, read_problem
from cvx_mimo._precoding.zero_forcing import zero_forcing_precoders


def zero_forcing(
    H: PerUser,
    power: float,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
) -> Link:
    r"""Block diagonalisation with water-filling: linear precoders with :math:`H_j W_k = 0` for all :math:`j \ne k`.

    No users are selected. One that cannot be separated from the others gets rate 0.

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.

    Returns:
        The precoders and their rates.

    Raises:
        ValueError: If an argument is bad, or no user can be separated.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> round(cm.zero_forcing([[[1.0, 0]], [[0, 1.0]]], 2.0).bits, 9)
        2.0
    """
    problem = read_problem(read_channels(H, noise, noise_cov), scalar(power, "power"))
    W = zero_forcing_precoders(problem)
    return Link(*link_fields(problem, W, received_rates(problem.H, W, None), None))


def downlink_rates(
    H: PerUser,
    precoders: PerUser,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    order: Sequence[int] | None = None,
) -> Array:
    r"""Each user's rate in nats under the given precoders, with :math:`\Gamma_k = W_k W_k^H`.

    .. math:: R_k = \log\det\big(N_k + H_k \Gamma_k H_k^H\big) - \log\det N_k, \quad
        N_k = \sigma_k^2 I + \sum_{j \text{ heard}} H_k \Gamma_j H_k^H

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        precoders: ``(users, tx, streams)`` or a sequence of ``(tx, streams_k)`` matrices. They carry the power.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.
        order: A dirty-paper encoding order, in which a user hears only those after it. With None the precoding is
            linear, and a user hears all others.

    Returns:
        ``(users,)``.

    Raises:
        ValueError: If an argument has the wrong shape, or is not finite.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> np.exp(cm.downlink_rates([[[1.0]], [[1.0]]], [[[1.0]], [[2.0]]], order=[0, 1])).round(9)
        array([1.2, 5. ])
    """
    problem = read_problem(read_channels(H, noise, noise_cov), 0.0)
    W = read_precoders(precoders, problem.H.shape[1], problem.H.shape[3])
    return received_rates(problem.H, W, None if order is None else read_order(order, problem))[0]
