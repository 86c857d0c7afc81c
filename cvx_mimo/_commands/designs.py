"""What to transmit, as the plain arrays that ``--out`` stores. Unused rows and columns are zero."""

from typing import Any

import numpy as np

from cvx_mimo._api.link import Link
from cvx_mimo._commands.entries import Entries
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.duality import uplink_filters
from cvx_mimo._inputs.channels import padded


def downlink(entries: Entries, links: list[Any], toned: bool) -> dict[str, Array]:
    """From one `Link` for all entries, or one for each."""
    return {
        "precoders": entries.shaped([precoders(link, entries.rx) for link in links], 3 + toned),
        "order": entries.shaped([link.order for link in links], 1),
    }


def uplink(entries: Entries, Q: Array, encoding: Array | None = None) -> dict[str, Array]:
    """The filters of the uplink whose channels are the conjugate transposes of the whitened ones.

    `encoding` is each entry's order as on a downlink, by default with the heaviest user first.
    """
    problems = entries.problems()
    tones, users, rx, tx = problems.H.shape[-4:]
    blocks = Q.reshape(-1, users, rx, rx)
    V, U = np.empty_like(blocks), np.empty((*blocks.shape[:2], tx, rx), blocks.dtype)
    orders = np.empty((entries.count, users), int)
    for place, part in problems.parts():
        orders[place] = part.default_order if encoding is None else encoding.reshape(-1, users)[place]
        rows = slice(place.start * tones, place.stop * tones)
        V[rows], U[rows] = uplink_filters(part.channels.all_tones, blocks[rows], orders[place].repeat(tones, axis=0))
    if len(noises := np.unique(entries.noise_of_one["noise"])) == 1:
        U /= np.sqrt(noises[0])  # so that it applies to the received signal as it is
    if entries.whitener is not None:
        U = entries.whitener @ U.reshape(-1, tones, users, tx, rx)
    return {
        "uplink_precoders": V.reshape(Q.shape),
        "uplink_receivers": U.reshape(*Q.shape[:-2], tx, rx),
        "decoding_order": orders[:, ::-1].reshape(*entries.shape, users),
    }


def precoders(link: Link, rx: int) -> Array:
    def widened(part: Any) -> Any:
        return list(map(widened, part)) if isinstance(part, tuple) else np.pad(part, ((0, 0), (0, rx - part.shape[1])))

    return np.array(widened(link.precoders)) if isinstance(link.precoders, tuple) else link.precoders


def padded_squares(Q: Array | tuple[Array, ...]) -> Array:
    if isinstance(Q, tuple):
        rx = max(map(len, Q))
        return padded(Q, rx, rx)
    return Q
