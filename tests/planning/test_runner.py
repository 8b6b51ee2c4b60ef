"""Which threads read the files of a job."""

import threading
import time

import numpy as np
import pytest

from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.planning.blocks import Block
from gridspline_cli.planning.plan import Piece
from gridspline_cli.planning.runner import local_runner


class Rows(LazyArray):
    """Row k holds k. It calls `on_read(k)` as that is read."""

    shape, dtype = (8, 3), np.dtype(float)

    def __init__(self, on_read):
        self.on_read = on_read

    def read(self, region):
        self.on_read(region[0].start)
        return np.full((1, 3), float(region[0].start))


def row_sums(runner, on_read, compressed=True):
    variable = Rows(on_read).variable(["row", "x"], encoding={"zlib": compressed})
    blocks = [
        Block.of([variable], {"row": range(k, k + 1), "x": range(3)}, np.concatenate)
        for k in range(8)
    ]
    pieces = [
        Piece({"row": slice(k, k + 1)}, [(block, np.sum)], sum, ("sum",))
        for k, block in enumerate(blocks)
    ]
    return [result for _, result in runner(pieces)]


@pytest.mark.parametrize(
    ("threads", "shares_reading", "compressed", "on_this_thread"),
    [(2, True, True, False), (2, True, False, True), (2, False, True, True), (1, True, True, True)],
)
def test_only_our_own_compressed_files_are_read_by_other_threads(
    threads, shares_reading, compressed, on_this_thread
):
    readers, runner = [], local_runner(threads, shares_reading)
    sums = row_sums(runner, lambda _: readers.append(threading.current_thread()), compressed)
    assert sums == [3 * k for k in range(8)]
    assert [reader is threading.current_thread() for reader in readers] == [on_this_thread] * 8


def test_no_read_goes_on_after_a_job_has_failed():
    begun, ended = threading.Event(), threading.Event()

    def on_read(row):
        if row == 0:
            begun.wait(10)
            raise DataError("damaged")
        if row == 1:
            begun.set()
            time.sleep(0.1)
            ended.set()

    with pytest.raises(DataError, match="damaged"):
        row_sums(local_runner(2, shares_reading=True), on_read)
    assert ended.is_set()
