"""What the benchmarks share: how a pair is timed, and how the table is printed."""

import math
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import NamedTuple


class Row(NamedTuple):
    """Our seconds and a peer's for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float
    #: The least acceptable `theirs / ours`.
    target: float | None
    remark: str = ""


def best_in_turn(*jobs: Callable[[], object], repeats: int = 9) -> list[float]:
    """Each job's least seconds. They take turns, so that a busy spell harms all alike."""
    best = [math.inf] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = perf_counter()
            job()
            best[index] = min(best[index], perf_counter() - start)
    return best


def duration(seconds: float) -> str:
    """Seconds, to three digits in a fitting unit."""
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def print_table(rows: Iterable[Row]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print("| Work | Against | Ours | Theirs | Theirs / ours | Target | Remark |")
    print("|---|---|--:|--:|--:|--:|---|")
    for row in rows:
        ratio, target = row.theirs / row.ours, ""
        if row.target is not None:
            target = f"{row.target:.2g}" + " (missed)" * (ratio < row.target)
        times = duration(row.ours), duration(row.theirs)
        cells = (row.work, row.peer, *times, f"{ratio:.2f}", target, row.remark)
        print(f"| {' | '.join(cells)} |", flush=True)
