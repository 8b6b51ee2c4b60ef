"""The shared pool: order, errors, nesting and forks."""

import os
import subprocess
import sys
from threading import Barrier

import pytest

from gridspline_cli.engine.threads import in_threads


def test_items_run_at_once_and_results_keep_their_order():
    barrier = Barrier(3, timeout=60)
    assert in_threads(lambda k: barrier.wait() * 0 + k, range(9), 3) == list(range(9))


def test_the_earliest_error_is_raised_and_later_items_are_not_begun():
    barrier, begun = Barrier(2, timeout=60), []

    def work(item):
        begun.append(item)
        barrier.wait()
        raise KeyError(item)

    with pytest.raises(KeyError, match="0"):
        in_threads(work, range(50), 2)
    assert sorted(begun) == [0, 1]


def test_calls_nest_deeper_than_the_pool_has_threads():
    def leaves(depth):
        return sum(in_threads(leaves, [depth - 1] * 4, 4)) if depth else 1

    assert leaves(5) == 4**5


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_after_a_fork_and_at_exit():
    script = """
import atexit, os
from threading import Barrier
from gridspline_cli.engine.threads import in_threads
def meet():
    barrier = Barrier(2, timeout=60)
    return sorted(in_threads(lambda _: barrier.wait(), range(2), 2))
meet()
if not os.fork():
    os._exit(meet() != [0, 1])
assert os.wait()[1] == 0
atexit.register(lambda: print(in_threads(abs, [-1, -2], 2)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1, 2]\n"
