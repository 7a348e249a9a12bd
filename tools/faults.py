"""Processes to watch and links to break, for the soak run and the network's tests. Loopback only."""

import json
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress


class Process:
    """`sdrqd ARGUMENTS --json`, with the events that it has printed so far."""

    def __init__(self, *arguments, launcher=("-m", "sdrqd")):
        self.events = []
        self._changed = threading.Condition()
        self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
        command = [sys.executable, *launcher, *map(str, arguments), "--json"]
        self.popen = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=self._errors)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._open = True
        self._reader.start()

    def find(self, type, since=0, **fields):
        wanted = {"type": type, **fields}.items()
        return [event for event in self.events[since:] if wanted <= event.items()]

    def wait_for(self, type, since=0, timeout=180, **fields):
        """The first such event from place `since` in `events` on."""
        with self._changed:
            self._changed.wait_for(lambda: self.find(type, since, **fields) or not self._open, timeout)
        found = self.find(type, since, **fields)
        assert found, f"no {type} {fields} in {self.events[since:][-20:]}\n{self.errors}"
        return found[0]

    @property
    def errors(self):
        self._errors.seek(0)
        return self._errors.read()

    def finish(self, number=None, status=0):
        """Send any signal, wait for the end, check the exit status, and return the last event."""
        if number is not None:
            self.popen.send_signal(number)
        self.popen.wait(180)
        self._reader.join(30)
        assert self.popen.returncode == status, f"status {self.popen.returncode}: {self.errors}"
        assert "Traceback" not in self.errors, self.errors
        return self.events[-1] if self.events else None

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def pause(self):
        self.popen.send_signal(signal.SIGSTOP)

    def resume(self):
        self.popen.send_signal(signal.SIGCONT)

    def _read(self):
        with self.popen.stdout as lines:
            for line in lines:
                with self._changed:
                    self.events.append(json.loads(line))
                    self._changed.notify_all()
        with self._changed:
            self._open = False
            self._changed.notify_all()


class Proxy:
    """Carries TCP to a loopback port. Set `delay` (seconds each way), or `cut` and `mend` it.

    `make_tap` returns, for each connection, a function that is given the bytes on their way to that port.
    """

    def __init__(self, port, make_tap=lambda: None):
        self.delay = 0.0
        self._target, self._make_tap = port, make_tap
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._links, self._whole = set(), True
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._whole = False
        for link in list(self._links):
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self._whole, self.delay = True, 0.0

    def close(self):
        self.cut()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._target)) as far:
            self._links |= {near, far}
            if self._whole:
                back = threading.Thread(target=self._carry, args=(far, near, None), daemon=True)
                back.start()
                self._carry(near, far, self._make_tap())
                back.join()
            self._links -= {near, far}

    def _carry(self, source, sink, tap):
        held = queue.SimpleQueue()
        writer = threading.Thread(target=self._deliver, args=(held, sink), daemon=True)
        writer.start()
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if tap:
                    tap(data)
                held.put((time.monotonic() + self.delay, data))
        held.put(None)
        writer.join()

    def _deliver(self, held, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for due, data in iter(held.get, None):
                time.sleep(max(due - time.monotonic(), 0))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
