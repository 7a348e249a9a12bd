"""Quickest detection of radio emitters. The names listed here are the public API; submodules are private."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that the command line starts without NumPy or Numba.
_HOMES = {
    "Model": "detect.model",
    "Detector": "detect.detector",
    "Alarm": "detect.detector",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdrqd' has no attribute {name!r}")
    return getattr(import_module(f"sdrqd.{_HOMES[name]}"), name)
