"""The queue and thread that stand between fusion and a consumer that may be slow or dead."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Relay(Generic[Item]):
    """Calls `deliver` for each item, in order, on its own thread. A full queue gives up its oldest item."""

    def __init__(self, name: str, deliver: Callable[[Item], None], capacity: int) -> None:
        self._deliver = deliver
        self._waiting: deque[Item] = deque(maxlen=capacity)
        self._changed = threading.Condition()
        self._busy = self._closed = False
        threading.Thread(target=self._work, name=f"sdrqd-{name}", daemon=True).start()

    @property
    def backlog(self) -> int:
        """Items not yet delivered, the one in hand included."""
        with self._changed:
            return len(self._waiting) + self._busy

    def put(self, item: Item) -> bool:
        """Returns whether an older item gave way."""
        with self._changed:
            full = len(self._waiting) == self._waiting.maxlen
            self._waiting.append(item)
            self._changed.notify_all()
        return full

    def wait(self, timeout: float) -> bool:
        """Returns whether everything was delivered within `timeout` seconds."""
        with self._changed:
            return self._changed.wait_for(lambda: not self.backlog, timeout)

    def close(self) -> int:
        """Deliver nothing after the item in hand. Returns how many were still waiting."""
        with self._changed:
            left, self._closed = len(self._waiting), True
            self._waiting.clear()
            self._changed.notify_all()
        return left

    def _work(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                item, self._busy = self._waiting.popleft(), True
            self._deliver(item)
