"""Events as plain lines."""

from sdrqd.common.events import Event
from sdrqd.common.sink import Sink
from sdrqd.common.text import printable


class ConsoleSink(Sink):
    def on_event(self, event: Event) -> None:
        print(printable(repr(event)), flush=True)
