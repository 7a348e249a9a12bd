"""Compile kernels with Numba: cached where a cache can be written, and announced when it takes time."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets sums vectorise but keeps NaN and infinity meaningful: NaN marks an absent sample.
VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with the project's defaults. A cached kernel notices edits to its own file only."""
    settings = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # neither the package nor the user's cache folder is writable
            return cast(Function, numba.njit(**settings)(function))

    return compile_lazily


@cache
def _announce_once() -> None:
    logging.getLogger(__name__).info("Compiling kernels for this processor; later runs start faster.")


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("sdrqd."):
            _announce_once()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
