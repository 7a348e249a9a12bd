"""A file that sdrqd makes for the user: checked before the work starts, and written whole or not at all."""

import os
from pathlib import Path

from sdrqd.common.disk import write_atomically
from sdrqd.common.errors import InputError, RunError

_LARGEST = 64 << 20


class OwnFile:
    """It replaces an earlier file that holds `mark`, and no other. `kind` is what messages call it."""

    def __init__(self, path: Path, mark: str, kind: str) -> None:
        self._path = path
        if os.path.lexists(path) and not self._holds(mark):
            raise InputError(f"{path} exists and is not a {kind} from sdrqd; name another file, or remove it first")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(f"{path} cannot be written; name a file in a folder that exists and is writable")

    def write(self, data: bytes) -> None:
        try:
            write_atomically(self._path, [data])
        except OSError as error:
            raise RunError(f"{self._path} cannot be written ({error.strerror}); name another place") from None

    def _holds(self, mark: str) -> bool:
        path = self._path
        return path.is_file() and path.stat().st_size <= _LARGEST and mark.encode() in path.read_bytes()
