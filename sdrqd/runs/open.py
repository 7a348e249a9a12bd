"""From whatever the user names to a run that is ready to start."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from sdrqd.common.errors import InputError
from sdrqd.runs.replay import Replay, ReplayOptions
from sdrqd.site import Site, amend_site, load_site, make_site
from sdrqd.sources.files.names import plain_name

if TYPE_CHECKING:
    from sdrqd.runs.recorded import RecordedRun

StoredRun: TypeAlias = "Replay | RecordedRun"


def open_replay(
    path: Path,
    options: ReplayOptions | None = None,
    *,
    format: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
    channels: int | None = None,
    energy: bool = False,
    slot_rate: float | None = None,
    bands: int | None = None,
    alpha: float | None = None,
    seed: int | None = None,
    site: Path | None = None,
) -> StoredRun:
    """Anything that `sdrqd replay` accepts. The keywords are its flags."""
    options = options or ReplayOptions()
    radio = {"format": "energy" if energy else format, "sample_rate": sample_rate, "center_frequency": frequency}
    radio = {key: value for key, value in (radio | {"channels": channels}).items() if value is not None}
    tables = {"detector": {"slot_rate": slot_rate, "bands": bands, "alpha": alpha}, "synthetic": {"seed": seed}}
    if path.suffix.lower() == ".toml":
        loaded = load_site(path)
        nodes = [node.model_dump(exclude_unset=True) | radio for node in loaded.node]
        return Replay(amend_site(loaded, "options", node=nodes, **tables), options)
    node = {"name": plain_name(str(path))[:64], "source": "-" if str(path) == "-" else str(path.absolute())}
    return Replay(amend_site(make_site({"node": [node | radio]}, "options"), "options", **tables), options)
