"""`--expect`: a run's outcome as an exit status."""

from sdrqd.common.errors import ExpectationError
from sdrqd.common.events import AlarmEvent, Event
from sdrqd.common.sink import Sink


class Expectation(Sink):
    def __init__(self, expected: str | None) -> None:
        self._expected = expected
        self._first_alarm: AlarmEvent | None = None

    def on_event(self, event: Event) -> None:
        if isinstance(event, AlarmEvent) and self._first_alarm is None:
            self._first_alarm = event

    def check(self) -> None:
        if self._expected == "alarm" and self._first_alarm is None:
            raise ExpectationError("expected an alarm, but there was none")
        if self._expected == "quiet" and self._first_alarm is not None:
            raise ExpectationError(f"expected quiet, but there was an alarm at {self._first_alarm.time:g} s")
