"""`sdrqd replay`."""

from dataclasses import replace
from typing import Annotated

import typer

from sdrqd.cli.inputs import InputFile, Inputs, progress_bar, with_inputs
from sdrqd.cli.options import positive
from sdrqd.cli.outputs import Outputs, with_outputs


@with_outputs
@with_inputs
def command(
    file: InputFile,
    *,
    inputs: Inputs,
    speed: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", callback=positive, help="Keep a pace: 1 is real time, for the live page."),
    ] = None,
    outputs: Outputs,
) -> None:
    """Run the detector over a recording, a table of energies, or a site of files and synthetic sources."""
    from sdrqd.runs.stop import stop_on_signals

    replay = inputs.open(file, speed=speed)
    with (
        stop_on_signals() as stop,
        outputs.open(replay.site, batch=speed is None) as sinks,
        progress_bar(inputs.start, replay.end, speed is None) as on_progress,
    ):
        replay.options = replace(replay.options, stop=stop)
        replay.run(sinks, on_progress)
