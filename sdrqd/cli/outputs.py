"""The output options of every command that fuses, and the sinks that they select."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrqd.cli.options import Json

if TYPE_CHECKING:
    from sdrqd.common.sink import Sink
    from sdrqd.site import Site


class Expect(StrEnum):
    ALARM = "alarm"
    QUIET = "quiet"


@dataclass(frozen=True)
class Outputs:
    """Each field is a command-line option."""

    json: Json = False
    expect: Annotated[Expect | None, typer.Option(help="Exit with status 3 unless the run ends this way.")] = None
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve the live page and metrics.")] = None
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Store the energies, settings and events for replay.")
    ] = None

    @contextmanager
    def open(self, site: "Site", extra: Sequence["Sink"] = ()) -> Iterator[list["Sink"]]:
        """The sinks for one run, `extra` included. Leaving closes them, then checks `--expect`."""
        from sdrqd.outputs.console import ConsoleSink
        from sdrqd.outputs.expect import Expectation
        from sdrqd.outputs.jsonl import JsonSink

        expectation = Expectation(self.expect)
        sinks: list[Sink] = []
        with ExitStack() as stack:

            def add(sink: "Sink") -> None:
                stack.callback(sink.close)
                sinks.append(sink)

            if self.record is not None:  # first, so that whatever is printed is in the log already
                from sdrqd.outputs.recorder import Recorder

                add(Recorder(self.record, site))
            for sink in (JsonSink() if self.json else ConsoleSink(), expectation, *extra):
                add(sink)
            yield sinks
        expectation.check()


def with_outputs(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword-only `outputs` parameter with the options that make it."""

    @functools.wraps(command)
    def gather(**arguments: Any) -> None:
        outputs = Outputs(**{field.name: arguments.pop(field.name) for field in fields(Outputs)})
        command(**arguments, outputs=outputs)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "outputs"]
    shared = [p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(Outputs).parameters.values()]
    gather.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
    return gather
