"""`sdrqd replay`."""

from pathlib import Path

from sdrqd.cli.options import Duration
from sdrqd.cli.outputs import Outputs, with_outputs


@with_outputs
def command(file: Path, duration: Duration = None, *, outputs: Outputs) -> None:
    """Run the detector over a recording, a table of energies, or a site of files and synthetic sources."""
    from sdrqd.runs.replay import Replay, ReplayOptions
    from sdrqd.runs.stop import stop_on_signals
    from sdrqd.site import load_site

    with stop_on_signals() as stop:
        replay = Replay(load_site(file), ReplayOptions(duration=duration, stop=stop))
        with outputs.open(replay.site) as sinks:
            replay.run(sinks)
