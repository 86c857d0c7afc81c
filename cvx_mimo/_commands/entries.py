"""The problems that ``cvx-mimo solve`` finds in a file: one for each entry of the leading axes."""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvx_mimo._commands import arguments, side_files
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problems import Problem
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.problems import read_draws
from cvx_mimo._inputs.uplink import read_uplink


class Entries:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._chosen = args, tuple(args.entry or ())
        H = arguments.stored_channels(args)
        leading = () if isinstance(H, tuple) else H.shape[:-3]
        if args.tones and not leading:
            raise ValueError("--tones needs a leading axis, but the channels are only (users, rx, tx)")
        self._stored = leading[:-1] if args.tones else leading
        self._tones = leading[-1:] if args.tones else ()
        is_inside = all(0 <= index < length for index, length in zip(self._chosen, self._stored, strict=False))
        if len(self._chosen) > len(self._stored) or not is_inside:
            raise ValueError(f"--entry {' '.join(map(str, self._chosen))} is outside the leading axes {self._stored}")

        self.H = H[self._chosen] if self._chosen else H
        self.shape = self._stored[len(self._chosen) :]
        self.count = math.prod(self.shape)
        self.users: int = len(H) if isinstance(H, tuple) else H.shape[-3]
        self.rx: int = max(map(len, H)) if isinstance(H, tuple) else H.shape[-2]
        self.tx: int = H[0].shape[-1]
        self.indices = [self._chosen + index for index in np.ndindex(self.shape)]
        arguments.check_noise(args, self.users)

        self._noise_cov: Any = None
        self.whitener: Array | None = None
        """N^(-1/2) for the base station's noise covariance N, which `H` then includes: ``(tones, 1, tx, tx)``."""
        if args.noise_cov and args.noise:
            raise ValueError("give --noise or --noise-cov, not both")
        if args.noise_cov and args.user_power:
            self._whiten_at_the_base_station()
        elif args.noise_cov:
            expected = (
                f"one matrix {(self.rx, self.rx)} for all users, or one for each: (users, rx, rx), "
                f"(rx, rx, users) or cells, for {self.users} users"
            )
            self._noise_cov = side_files.read_noise_cov(args.noise_cov, self.users, self.rx, expected)

    def __iter__(self) -> Iterator[Any]:
        """Each entry's channels."""
        return (self.H[index] if index else self.H for index in np.ndindex(self.shape))

    @property
    def is_ragged(self) -> bool:
        return isinstance(self.H, tuple)

    @property
    def design_bytes(self) -> int:
        """Of the largest array that holds a matrix for each user of each entry."""
        is_complex = self._args.noise_cov or self.is_ragged or np.iscomplexobj(self.H)
        matrices = self.count * math.prod(self._tones) * self.users
        return matrices * self.rx * max(self.rx, self.tx) * (16 if is_complex else 8)

    @property
    def columns(self) -> dict[str, Array]:
        """They give each entry's index in the file."""
        return {f"entry_{axis}": np.array(along) for axis, along in enumerate(zip(*self.indices, strict=True))}

    @property
    def noise_of_all(self) -> dict[str, Any]:
        """The noise arguments of a call that takes all the entries."""
        return self._noise((1,) * len(self.shape) + self._tones)

    @property
    def noise_of_one(self) -> dict[str, Any]:
        return self._noise(self._tones)

    @property
    def shared_arguments(self) -> dict[str, Any]:
        """Those that `solve_downlink`, `fair_rates` and `min_power` take alike, for all the entries."""
        args = self._args
        given = {"antenna_power": arguments.one_or_each(args.antenna_power), "tones": args.tones}
        return given | {"verbose": args.verbose, "workers": args.workers} | self.noise_of_all | arguments.limits(args)

    def problems(self) -> Problem:
        """All the entries, with their weights and no power."""
        weights = arguments.one_or_each(self._args.weights)
        return read_draws(read_channels(self.H, toned=self._args.tones, many=True, **self.noise_of_all), 0.0, weights)

    def start(self) -> Array | None:
        """The stored Q is either that of the whole file, or that of the chosen entries."""
        if self._args.start is None:
            return None
        of_one = (*self._tones, self.users, self.rx, self.rx)
        Q = side_files.read_start(self._args.start, [self._stored + of_one, self.shape + of_one])
        return Q[self._chosen] if Q.shape == self._stored + of_one else Q

    def shaped(self, parts: list[Any], own_axes: int) -> Array:
        """One array with the leading axes, from a part for each entry or from one part for all."""
        array = np.array(parts)
        return array.reshape(self.shape + array.shape[array.ndim - own_axes :])

    def _whiten_at_the_base_station(self) -> None:
        """As `solve_uplink` does. Done once here, it holds for batches, schedules, plots and checks alike."""
        tones = math.prod(self._tones)
        expected = (
            f"the base station's covariance {(self.tx, self.tx)} under --user-power, or with --tones one for each"
        )
        noise_cov = side_files.read_noise_cov(self._args.noise_cov, tones, self.tx, expected)
        any_channel = np.ones((tones, 1, self.tx, 1))  # the whitener does not depend on it
        _, whitener = read_uplink(any_channel, 1.0, noise_cov, toned=True)
        self.whitener = whitener
        if self.is_ragged:
            self.H = tuple(h @ whitener[0, 0] for h in self.H)
        else:
            self.H = self.H @ (whitener if self._tones else whitener[0])

    def _noise(self, before_users: tuple[int, ...]) -> dict[str, Any]:
        noise_cov = self._noise_cov
        if isinstance(noise_cov, np.ndarray):
            noise_cov = np.broadcast_to(noise_cov, before_users + noise_cov.shape)
        return {"noise": arguments.noise_for(self._args, len(before_users)), "noise_cov": noise_cov}
