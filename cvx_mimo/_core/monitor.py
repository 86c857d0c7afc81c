"""The clock and the printer of any iteration."""

import time
from typing import Any

from cvx_mimo._core.solutions import Settings, Status

MAX_ITERS = 1000


class Clock:
    """Holds any iteration to the caller's `max_iters` and `time_limit`.

    Args:
        max_iters: The algorithm's own limit, for a caller who gave none.
    """

    def __init__(self, settings: Settings, max_iters: Any = MAX_ITERS) -> None:
        self._settings, self._began = settings, time.perf_counter()
        self.max_iters: int = max_iters if settings.max_iters is None else settings.max_iters

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def time_left(self) -> float:
        return max(self._settings.time_limit - self.seconds, 0.0)

    def limit_reached(self, iterations: int) -> Status | None:
        self._settings.raise_if_cancelled()
        if iterations >= self.max_iters:
            return "iteration_limit"
        return "time_limit" if self.time_left == 0 else None

    def is_out_of_time(self) -> bool:
        return self.limit_reached(-1) is not None

    def left_of(self, settings: Settings) -> Settings:
        """For an inner solve: with the time that is left, and cancelled when this is."""
        return settings._replace(time_limit=self.time_left, cancelled=self._settings.cancelled)


class Monitor(Clock):
    """Also prints each iteration, if the caller is `verbose`."""

    def __init__(
        self,
        settings: Settings,
        title: str,
        max_iters: int = MAX_ITERS,
        columns: tuple[str, str] = ("value, nats", "upper bound"),
    ) -> None:
        super().__init__(settings, max_iters)
        if settings.verbose:
            print(f"{'iteration':>9}  {columns[0]:>18}  {columns[1]:>18}  {'seconds':>9}   ({title})")

    def show(self, iteration: int, first: float, second: float) -> None:
        if self._settings.verbose:
            print(f"{iteration:9d}  {first:18.12g}  {second:18.12g}  {self.seconds:9.2e}", flush=True)

    def show_end(self, status: str, iterations: int) -> None:
        if self._settings.verbose:
            print(f"{status} after {iterations} iterations")
