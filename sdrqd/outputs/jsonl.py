"""Events as JSON Lines on standard output."""

import sys

import msgspec

from sdrqd.common.events import Event
from sdrqd.common.sink import Sink


def print_json(line: object) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(line) + b"\n")
    sys.stdout.buffer.flush()


class JsonSink(Sink):
    def on_event(self, event: Event) -> None:
        print_json(event)
