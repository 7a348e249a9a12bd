"""A file for a Matplotlib figure: checked before the work starts, and written whole or not at all."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

from sdrqd.common.errors import InputError, RunError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARK = "sdrqd picture, format 1"
_MARK_KEYS = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}
_LARGEST = 64 << 20


class PictureFile:
    """It replaces an earlier picture of ours, and no other file."""

    def __init__(self, path: Path) -> None:
        self._path, self._suffix = path, path.suffix.lower()
        if self._suffix not in _MARK_KEYS:
            raise InputError(f"{path} names no kind of picture; end the name in {', '.join(_MARK_KEYS)}")
        if os.path.lexists(path) and not self._is_ours():
            raise InputError(f"{path} exists and is not a picture from sdrqd; name another file, or remove it first")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(f"{path} cannot be written; name a file in a folder that exists and is writable")

    def save(self, figure: "Figure") -> None:
        data = io.BytesIO()
        figure.savefig(data, format=self._suffix[1:], dpi=130, metadata={_MARK_KEYS[self._suffix]: _MARK})
        partial = self._path.with_name(f".sdrqd-{os.getpid()}.partial")
        try:
            partial.write_bytes(data.getvalue())
            partial.replace(self._path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise RunError(f"{self._path} cannot be written ({error.strerror}); name another place") from None

    def _is_ours(self) -> bool:
        path = self._path
        return path.is_file() and path.stat().st_size <= _LARGEST and _MARK.encode() in path.read_bytes()
