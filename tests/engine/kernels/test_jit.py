"""Numba's files on disk: damaged ones are never run, and processors do not share them."""

import subprocess
import sys

import numba
import numpy as np
import pytest

from gridspline_cli.engine.kernels import jit, routines


def tripled(x):
    return 3 * x


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Get the kernel as a new process would, and say whether it came from the disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def load():
        monkeypatch.setattr(jit, "_kernels", {})
        kernel = jit.compiled(tripled, numba.float64(numba.float64))
        assert kernel(0.5) == 1.5
        return not kernel.stats.cache_misses

    return load


@pytest.mark.parametrize("suffix", ["nbc", "nbi", "sha256"])
def test_a_flipped_bit_costs_one_compilation(load, tmp_path, suffix):
    assert [load(), load()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    content = np.fromfile(path, np.uint8)
    content[len(content) // 3] ^= 1
    content.tofile(path)
    assert [load(), load()] == [False, True]


def test_each_processor_has_files_of_its_own(load, tmp_path, monkeypatch):
    assert not load()
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(routines, "_host", lambda: ("system", "another processor", ""))
        assert [load(), load()] == [False, True]
    assert load()
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_a_saved_kernel_is_loaded_without_the_compiler():
    code = (
        "import sys; from gridspline_cli.engine.kernels.jit import start_numba; start_numba(); "
        "print('numba.np.arraymath' in sys.modules)"
    )
    outputs = [subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2)]
    assert outputs[1].strip() == "False"
