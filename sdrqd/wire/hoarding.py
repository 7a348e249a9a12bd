"""Cut a connection that sends a message with no end.

ZeroMQ limits the size of a frame, but holds all the frames of a message until the last one comes, and tells nobody.
So compare what the kernel has taken from a connection with whether any message came of it. This needs Linux.
"""

import socket
import struct
import sys
from collections.abc import Collection
from contextlib import suppress

_TCP_INFO = struct.Struct("=128xQ")  # tcpi_bytes_received


class HoardWatch:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._baselines: dict[int, int | None] = {}  # by file descriptor: bytes taken when it last gave a message
        self._suspects: set[int] = set()
        self.fruitful: set[int] = set()  # descriptors that gave a message since the last check

    def __len__(self) -> int:
        return len(self._baselines)

    def opened(self, descriptor: int) -> None:
        self._baselines[descriptor] = 0

    def closed(self, descriptor: int) -> None:
        self._baselines.pop(descriptor, None)

    def check(self, ports: Collection[int]) -> int:
        """Call only after every connection has had its turn to be read. Returns how many were cut."""
        suspects, self._suspects, cut = self._suspects, set(), 0
        for descriptor, baseline in list(self._baselines.items()):
            if descriptor in self.fruitful or sys.platform != "linux":
                self._baselines[descriptor] = None
                continue
            with suppress(OSError, struct.error), socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as link:
                taken = _bytes_taken(link)
                if baseline is None:
                    self._baselines[descriptor] = taken
                elif taken - baseline > self._limit and descriptor not in suspects:
                    self._suspects.add(descriptor)  # it may have come since the last read, so look once more
                elif taken - baseline > self._limit and link.getsockname()[1] in ports:  # the descriptor is still ours
                    link.shutdown(socket.SHUT_RDWR)
                    self.closed(descriptor)
                    cut += 1
        self.fruitful.clear()
        return cut


def _bytes_taken(link: socket.socket) -> int:
    import fcntl
    import termios

    (received,) = _TCP_INFO.unpack(link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))
    (unread,) = struct.unpack("i", fcntl.ioctl(link, termios.FIONREAD, bytes(4)))
    return int(received - unread)
