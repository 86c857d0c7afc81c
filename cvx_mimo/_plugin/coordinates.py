"""All users' covariances as one real vector, which compiles far faster than a variable for each."""

from collections.abc import Iterator

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.hermitian import hermitian_basis
from cvx_mimo.stored import stored_as


@stored_as("coordinates")
class Coordinates:
    """Each covariance in an orthonormal basis of Hermitian matrices, one user after another."""

    def __init__(self, channels: Channels) -> None:
        self.H, self.antennas = channels.H, np.array(channels.rx)
        self.is_complex = np.iscomplexobj(self.H)
        sizes = self.antennas**2 if self.is_complex else self.antennas * (self.antennas + 1) // 2
        self.offsets = np.append(0, sizes.cumsum())
        self.size = int(self.offsets[-1])

    def of_user(self, user: int) -> tuple[slice, Array]:
        """Where this user's coordinates lie, and the matrices that they multiply."""
        where = slice(int(self.offsets[user]), int(self.offsets[user + 1]))
        return where, hermitian_basis(int(self.antennas[user]), self.is_complex)

    def groups(self) -> Iterator[tuple[Array, int, Array, Array]]:
        """For each antenna count: its users, the count, their coordinates' positions, and the basis."""
        for rx in map(int, np.unique(self.antennas)):
            users, basis = np.flatnonzero(self.antennas == rx), hermitian_basis(rx, self.is_complex)
            yield users, rx, self.offsets[users, None] + np.arange(len(basis)), basis

    def vector(self, blocks: Array) -> Array:
        x = np.empty(self.size)
        for users, rx, positions, basis in self.groups():
            x[positions] = np.tensordot(blocks[0, users, :rx, :rx], basis.conj(), ([1, 2], [1, 2])).real
        return x

    def blocks(self, x: Array) -> Array:
        blocks = np.zeros((*self.H.shape[:3], self.H.shape[2]), self.H.dtype)
        for users, rx, positions, basis in self.groups():
            blocks[0, users, :rx, :rx] = np.tensordot(x[positions], basis, 1)
        return blocks
