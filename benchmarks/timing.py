"""What the benchmarks share: how a pair is timed, and how the table is printed."""

import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import NamedTuple

GRIDSPLINE = shlex.quote(str(Path(sys.executable).with_name("gridspline")))

# A child's peak memory starts at its parent's, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1], shell=True, check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024))
"""


class Row(NamedTuple):
    """Our seconds and a peer's for the same work: the best, or those of each turn."""

    work: str
    peer: str
    ours: float | list[float]
    theirs: float | list[float]
    #: The least acceptable `theirs / ours`.
    target: float | None
    remark: str = ""


def in_turn(*jobs: Callable[[], object], repeats: int = 9) -> list[list[float]]:
    """Each job's seconds in each turn. They take turns, so that a busy spell harms all alike."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats):
        for own, job in zip(seconds, jobs, strict=True):
            start = perf_counter()
            job()
            own.append(perf_counter() - start)
    return seconds


def best_in_turn(*jobs: Callable[[], object], repeats: int = 9) -> list[float]:
    """Each job's least seconds."""
    return list(map(min, in_turn(*jobs, repeats=repeats)))


def run(command: str, folder: Path) -> tuple[float, int]:
    """A shell command's seconds, and its peak memory in bytes."""
    watcher = [sys.executable, "-S", "-c", _WATCHER, command]
    result = subprocess.run(watcher, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"{command} failed:\n{result.stderr}")
    seconds, peak = result.stdout.split()
    return float(seconds), int(peak)


def duration(seconds: float) -> str:
    """Seconds, to three digits in a fitting unit."""
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def print_table(rows: Iterable[Row]) -> None:
    """Print Markdown, each row as soon as it is measured. Of several turns, the median counts."""
    print("| Work | Against | Ours | Theirs | Theirs / ours | Target | Remark |")
    print("|---|---|--:|--:|--:|--:|---|")
    for row in rows:
        ours, theirs = (x if isinstance(x, list) else [x] for x in (row.ours, row.theirs))
        ratios = sorted(b / a for a, b in zip(ours, theirs, strict=True))
        ratio, target = median(ratios), ""
        spread = f" ({ratios[0]:.2f} to {ratios[-1]:.2f})" if ratios[1:] else ""
        if row.target is not None:
            target = f"{row.target:.2g} (missed)" if ratio < row.target else f"{row.target:.2g}"
        times = duration(median(ours)), duration(median(theirs))
        cells = (row.work, row.peer, *times, f"{ratio:.2f}{spread}", target, row.remark)
        print(f"| {' | '.join(cells)} |", flush=True)
