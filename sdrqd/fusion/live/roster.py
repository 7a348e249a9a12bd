"""Which connection speaks for which node: the handshake, the heartbeat and the farewell."""

import math
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from sdrqd.fusion.live.admission import objection
from sdrqd.fusion.live.journal import Journal
from sdrqd.fusion.live.stream import Stream
from sdrqd.site import Site
from sdrqd.wire.allowance import Allowance
from sdrqd.wire.clock import PeerClock
from sdrqd.wire.codec import encode
from sdrqd.wire.listener import Listener, Packet
from sdrqd.wire.messages import MAX_TEXT, SILENCE_SECONDS, Bye, FromFusion, Hello, Refusal, Rejoin, Tick, Welcome

MAX_MESSAGES_PER_SECOND = 2000
MAX_MESSAGE_BURST = 10_000


@dataclass
class Session:
    """One connection of one node. Times are on the monotonic clock."""

    peer: bytes
    hello: Hello
    stream: Stream
    heard: float
    clock: PeerClock = field(default_factory=PeerClock)
    messages: Allowance = field(default_factory=lambda: Allowance(MAX_MESSAGES_PER_SECOND, MAX_MESSAGE_BURST))
    notices: Allowance = field(default_factory=lambda: Allowance(1 / 10, 10))
    welcomed: bool = False
    bye: Bye | None = None
    rival: tuple[int, float] | None = None  # another process that claims this name, and since when


class Roster:
    def __init__(self, site: Site, streams: Mapping[str, Stream], listener: Listener, journal: Journal) -> None:
        self._site, self._streams, self._listener, self._journal = site, streams, listener, journal
        self._clusters = list({stream.cluster.name for stream in streams.values()})
        self._by_peer: dict[bytes, Session] = {}
        self._run = secrets.randbits(62)
        self._answers_to_strangers = Allowance(1000, 1000)
        self.sessions: dict[str, Session] = {}
        self.zero: float | None = None  # the monotonic clock at the run's time 0
        self.asked_to_wait = -math.inf  # when a node last said that it is getting ready
        self.first_arrivals: dict[str, float] = {}

    def session_of(self, packet: Packet) -> Session | None:
        session = self._by_peer.get(packet.peer)
        return session if session and packet.key_owner in (None, session.hello.name) else None

    def greet(self, packet: Packet, hello: Hello) -> None:
        if reason := objection(self._site, self._clusters, hello, packet.key_owner):
            self.refuse(packet.peer, hello.name, reason)
            return
        if not hello.ready:
            self.asked_to_wait = time.monotonic()
            self.answer_stranger(packet.peer, Tick(PeerClock().stamp()))
            return
        holder = self.sessions.get(hello.name)
        if holder is not None and holder.peer != packet.peer and self._still_there(holder):
            self._turn_away(packet.peer, hello, holder)
            return
        session = self._by_peer.get(packet.peer)
        if session is None or (session.hello.name, session.hello.instance) != (hello.name, hello.instance):
            session = self._open(packet.peer, hello)
        session.heard = time.monotonic()
        session.clock.note(hello.stamp)
        self._answer(session)

    def start(self, zero: float) -> None:
        self.zero = zero
        for session in list(self.sessions.values()):
            self._answer(session)

    def refuse(self, peer: bytes, name: str | None, reason: str) -> None:
        self._journal.counters["refusals"] += 1
        who = "a node" if name is None else f"node {name!r}"
        self._journal.warn("refused", f"refused {who}: {reason}", name if name in self._streams else None, burst=5)
        self.answer_stranger(peer, Refusal(reason[:MAX_TEXT]))

    def answer_stranger(self, peer: bytes, message: FromFusion) -> None:
        if self._answers_to_strangers.take():
            self._listener.send(peer, encode(message))

    def send(self, session: Session, message: FromFusion) -> bool:
        """False if the connection turns out to be gone, which ends the session."""
        if self._listener.send(session.peer, encode(message)):
            return True
        self._close(session, "its connection closed")
        return False

    def tick(self, heard_until: float) -> None:
        for session in list(self.sessions.values()):
            alive = self.send(session, Tick(session.clock.stamp()))
            if alive and session.welcomed and self.zero is not None:
                self._check_pulse(session, heard_until, heard_until - self.zero)

    def dismiss(self, session: Session) -> None:
        self._listener.send(session.peer, encode(Rejoin()))
        self._close(session, "fusion stopped")

    def _check_pulse(self, session: Session, heard_until: float, run_time: float) -> None:
        stream, silence = session.stream, max(SILENCE_SECONDS, self._site.fusion.max_wait)
        if heard_until - session.heard > silence:
            stream.set_state("down", f"nothing has come from it for {silence:g} s")
        elif stream.awaited and stream.state != "late" and stream.overdue(run_time, stream.patience + SILENCE_SECONDS):
            stream.set_state("down", "it is connected, but sends no samples that can be used")

    def _open(self, peer: bytes, hello: Hello) -> Session:
        for replaced in (self._by_peer.get(peer), self.sessions.get(hello.name)):
            if replaced is not None:
                self._close(replaced, "it has started again")
        session = Session(peer, hello, self._streams[hello.name], time.monotonic())
        self._by_peer[peer] = self.sessions[hello.name] = session
        self.first_arrivals.setdefault(hello.name, session.heard)
        return session

    def _close(self, session: Session, reason: str) -> None:
        if self._by_peer.pop(session.peer, None) is None:
            return
        del self.sessions[session.hello.name]
        if session.bye is not None and session.bye.ended:
            session.stream.set_state("ended", "its recording is over")
        elif session.welcomed and session.stream.state != "ended":
            session.stream.set_state("down", "it was stopped" if session.bye else reason)

    def _answer(self, session: Session) -> None:
        if self.zero is None:
            self.send(session, Tick(session.clock.stamp()))
            return
        stream, cluster = session.stream, session.stream.cluster
        if not session.welcomed:
            stream.admit(session.hello, time.monotonic() - self.zero)
            session.welcomed = True
        grid = (self.zero, cluster.slot_rate, cluster.bands, stream.end, stream.origin, stream.patience)
        self.send(session, Welcome(session.clock.stamp(), self._run, *grid))

    def _still_there(self, session: Session) -> bool:
        recent = time.monotonic() - session.heard < SILENCE_SECONDS
        return recent and session.bye is None and self.send(session, Tick(session.clock.stamp()))

    def _turn_away(self, peer: bytes, hello: Hello, holder: Session) -> None:
        """A second claim on a name is a restart if the first connection now falls silent, and else a duplicate."""
        now = time.monotonic()
        if holder.rival is None or now - holder.rival[1] > 3 * SILENCE_SECONDS:
            holder.rival = (hello.instance, now)
        rival, since = holder.rival
        if hello.instance == rival != holder.hello.instance and holder.heard - since > SILENCE_SECONDS:
            holder.rival = None
            self.refuse(peer, hello.name, "a node of that name is already connected; stop one, or rename it")
        else:
            self.answer_stranger(peer, Tick(PeerClock().stamp()))
