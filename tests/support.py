"""Helpers for tests that run the command line."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest

COMMAND = [sys.executable, "-m", "sdrqd"]


def sdrqd(*arguments, status=0, **options):
    """Run a command to its end, and check its exit status and that it shows no traceback."""
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=500, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def events(output, kind=None):
    lines = [json.loads(line) for line in output.splitlines()]
    return [line for line in lines if kind in (None, line["type"])]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def require_package(present, package):
    """Skip where a system package is missing, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"the system package {package} is missing")


def until(condition, describe=lambda: "", seconds=90):
    """Wait for the condition's first true value, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting. {describe()}"
        time.sleep(0.02)
    return value
