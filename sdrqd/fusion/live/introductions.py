"""Learn from the nodes what their recordings are, where fusion's host does not have the files."""

import threading
import time
from collections.abc import Collection
from contextlib import suppress

from sdrqd.common.blocks import StreamInfo
from sdrqd.site import Site
from sdrqd.wire.clock import PeerClock
from sdrqd.wire.codec import BadMessage, decode_from_node, encode
from sdrqd.wire.listener import Listener
from sdrqd.wire.messages import Hello, Tick


def hear_introductions(
    listener: Listener, site: Site, names: Collection[str], patience: float, give_up: float, stop: threading.Event
) -> dict[str, StreamInfo]:
    """What the named nodes state. Waits `give_up` seconds for the site's first node, and `patience` for each next."""
    heard: dict[str, StreamInfo] = {}
    deadline = time.monotonic() + give_up
    while any(name not in heard for name in names) and time.monotonic() < deadline and not stop.is_set():
        if (packet := listener.receive()) is None:
            listener.wait(0.05)
            continue
        with suppress(BadMessage):  # a node tries again, and is refused once the run has begun
            hello, _ = decode_from_node(packet.data or b"")
            if isinstance(hello, Hello) and packet.key_owner in (None, hello.name):
                listener.send(packet.peer, encode(Tick(PeerClock().stamp())))
                if hello.name in site.nodes and hello.name not in heard:
                    heard[hello.name] = _stated(hello)
                    deadline = time.monotonic() + patience
    return {name: heard[name] for name in names if name in heard}


def _stated(hello: Hello) -> StreamInfo:
    rate = hello.tuning.sample_rate
    return StreamInfo(
        rate,
        hello.tuning.center_frequency,
        channels=hello.channels,
        start_utc=hello.start_utc,
        position=hello.place,
        slot_rate=hello.slot_rate if rate is None else None,
        bands=hello.bands if rate is None else None,
    )
