"""`sdrqd replay` as a whole process: start-up, speed beside rtl_433, and memory and time as a recording grows.

It needs 4 GB of space in the temporary folder, and removes what it writes.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

SDRQD = [sys.executable, "-m", "sdrqd"]
MEGABYTE = 10**6

# In another process, because a child's peak memory starts at that of its parent.
NOISE = """
import sys, numpy
values = numpy.random.default_rng(0).normal(127.5, 4, 50_000_000).round().astype("u1")
with open(sys.argv[1], "ab") as file:
    while (missing := int(sys.argv[2]) - file.tell()) > 0:
        file.write(values[:missing])
"""


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float


def cost_of(command: list[str]) -> Cost:
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}")
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / MEGABYTE)


def measure(commands: dict[str, list[str]], rounds: int) -> list[Cost]:
    """Print and return each command's quickest run. They take turns."""
    runs = [[cost_of(command) for command in commands.values()] for _ in range(rounds)]
    best = [min(costs) for costs in zip(*runs, strict=True)]
    for name, cost in zip(commands, best, strict=True):
        print(f"{name:24} {cost.seconds:8.2f} {cost.cpu_seconds:8.2f} {cost.megabytes:8.0f}", flush=True)
    return best


def main() -> None:
    print(f"{'':24} {'wall s':>8} {'CPU s':>8} {'peak MB':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "noise_433.92M_250k.cu8")
        replay = [*SDRQD, "replay", path]

        def grow_to(megabytes: int) -> None:
            subprocess.run([sys.executable, "-c", NOISE, path, str(megabytes * MEGABYTE)], check=True)

        grow_to(1)
        measure({"sdrqd --help": [*SDRQD, "--help"], "replay, 1 MB": replay}, rounds=5)
        grow_to(400)
        (small,) = measure({"replay, 400 MB": replay}, rounds=2)
        grow_to(1000)
        peer = {"rtl_433, 1 GB": ["rtl_433", "-r", path]} if shutil.which("rtl_433") else {}
        ours, *theirs = measure({"replay, 1 GB": replay} | peer, rounds=2)
        grow_to(4000)
        (large,) = measure({"replay, 4 GB": replay}, rounds=1)
    comparisons = [("4 GB over 400 MB", large, small), *(("rtl_433 over replay", cost, ours) for cost in theirs)]
    for name, cost, base in comparisons:
        print(f"{name:24} {cost.seconds / base.seconds:7.1f}x {cost.cpu_seconds / base.cpu_seconds:7.1f}x")
    if not theirs:
        print("rtl_433 is not installed, so it was not measured.")


if __name__ == "__main__":
    main()
