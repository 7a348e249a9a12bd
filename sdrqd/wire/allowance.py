"""A limit on how often something may happen."""

import time


class Allowance:
    """A token bucket: `burst` at once, and `per_second` in the long run."""

    def __init__(self, per_second: float, burst: int) -> None:
        self._per_second, self._burst = per_second, burst
        self._left, self._updated = float(burst), time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._left = min(self._left + max(now - self._updated, 0.0) * self._per_second, self._burst)
        self._updated = now
        if self._left < 1:
            return False
        self._left -= 1
        return True
