from types import SimpleNamespace

import numpy as np
import pytest

from sdrqd.wire import clock as clock_module
from sdrqd.wire.clock import PeerClock


class Hosts:
    """Two hosts with their own clocks, and a link with jitter. `here` and `there` each watch the other."""

    def __init__(self, monkeypatch, delay=0.001):
        self.time, self.delay, self.rng = 0.0, delay, np.random.default_rng(0)
        self.here, self.there = PeerClock(), PeerClock()
        self.monotonic, self.utc, self.drift, self._remote = 5000.0, 0.0, 0.0, False
        fake = SimpleNamespace(
            monotonic=lambda: self.time + self._remote * (self.monotonic + self.drift * self.time),
            time=lambda: 1.8e9 + self.time + self._remote * self.utc,
        )
        monkeypatch.setattr(clock_module, "time", fake)

    def talk(self, seconds):
        for _ in range(round(seconds / 0.25)):
            for sender, receiver in ((self.here, self.there), (self.there, self.here)):
                self._remote = sender is self.there
                stamp = sender.stamp()
                self.time += self.delay * (1 + self.rng.exponential(3))
                self._remote = not self._remote
                receiver.note(stamp)
                self.time += 0.12


def test_good_clocks_are_used_as_they_are_however_slow_the_link(monkeypatch):
    hosts = Hosts(monkeypatch, delay=0.2)
    hosts.talk(10)
    assert hosts.here.offset == pytest.approx(5000, abs=1e-6)
    assert hosts.here.proven_utc_error == 0


@pytest.mark.parametrize("error", [0.02, -3600, 1e9])
def test_a_wrong_or_stepped_utc_is_measured_and_does_not_move_the_grid(monkeypatch, error):
    hosts = Hosts(monkeypatch)
    hosts.talk(5)
    hosts.utc = error
    hosts.talk(0.25)
    assert hosts.here.offset == pytest.approx(5000, abs=0.001)
    assert hosts.here.utc_offset == pytest.approx(error, abs=0.001)
    assert hosts.there.utc_offset == pytest.approx(-error, abs=0.001)
    assert abs(error) - 0.003 < hosts.here.proven_utc_error <= abs(error)


def test_drift_is_followed(monkeypatch):
    hosts = Hosts(monkeypatch)
    hosts.utc, hosts.drift = 100, 100e-6
    hosts.talk(1000)
    assert hosts.here.offset == pytest.approx(5000 + 100e-6 * hosts.time, abs=0.001)


@pytest.mark.parametrize("jump", [-60, 60])
def test_a_jump_of_the_monotonic_clock_is_followed(monkeypatch, jump):
    hosts = Hosts(monkeypatch)
    hosts.talk(5)
    hosts.monotonic += jump
    hosts.talk(1)
    assert hosts.here.offset == pytest.approx(5000 + jump, abs=0.005)
