"""NPY and NPZ fields."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from made import line, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.files.formats.npy import NpyArray


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([(5,), (3, 4, 5), (3, 2, 2500), (40, 60, 2)]), st.sampled_from("CF"), st.data()
)
def test_any_region_of_an_npy_file(tmp_path, shape, order, data):
    array = np.arange(np.prod(shape)).reshape(shape).astype(">f8", order=order)
    np.save(tmp_path / "a.npy", array)
    key = tuple(data.draw(st.slices(size).filter(lambda s, n=size: range(n)[s])) for size in shape)
    assert_array_equal(
        NpyArray(tmp_path / "a.npy").variable(list("abc"[: len(shape)]))[key], array[key]
    )


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_has_its_own_coordinates(cli, save):
    x, y = np.array([0, 1, 3, 4, 6.0]), np.linspace(5, 0, 6)
    save("a.npz", x=x, y=y, u=np.outer(x, y), dt=0.1)
    assert cli("interpolate a.npz --at x=2,y=1.5").numbers("u") == pytest.approx([3])
    cli("resample a.npz --factor 2 -o b.npz")
    with np.load("b.npz") as fine:
        assert_allclose(fine["u"], np.outer(fine["x"], fine["y"]), atol=1e-13)
        assert (fine["u"].shape, fine["dt"]) == ((9, 11), 0.1)


def test_large_members_of_archives(cli):
    values = np.arange(2_200_000.0)
    np.savez_compressed("a.npz", u=values)
    assert cli("interpolate a.npz --at dim_0=2000000.5").numbers("u") == pytest.approx([2000000.5])
    store("a.nc", line([1.0, 2]).assign(kept=("k", values, {"scale_factor": 2.0})))
    cli("resample a.nc --factor x=2 -o b.npz")
    with np.load("b.npz") as arrays:
        assert_array_equal(arrays["kept"], 2 * values)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_a_header_in_utf8(tmp_path):
    records = np.array([(1.0, 7)], [("é", "f8"), ("θ𝜃", "i4")])
    np.save(tmp_path / "a.npy", records)
    array = NpyArray(tmp_path / "a.npy")
    assert array.dtype == records.dtype
    assert_array_equal(array.read((slice(0, 1),)), records)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_pickled_member_is_left_out(cli, save):
    save("a.npz", u=np.arange(8.0), settings={"run": 1})
    result = cli("interpolate a.npz --dims x --at x=2.5")
    assert result.numbers("u") == pytest.approx([2.5])
    assert "left out settings" in result.err


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_no_flipped_bit_of_an_npz_gives_another_number(cli, save):
    rng = np.random.default_rng(4)
    field = rng.normal(size=(40, 50))
    save("whole.npz", f=field)
    whole = np.fromfile("whole.npz", np.uint8)
    # Past the zip's own header, and before its directory: the array's header and its values.
    for k, byte in enumerate([*rng.integers(60, 180, 6), *rng.integers(180, len(whole) - 200, 10)]):
        damaged = whole.copy()
        damaged[byte] ^= 1 << rng.integers(8)
        damaged.tofile(f"{k}.npz")
        error = cli(f"interpolate {k}.npz --at dim_0=1,dim_1=1 --method nearest", 1).err
        assert f"{k}.npz" in error.splitlines()[-1]
    assert cli("interpolate whole.npz --at dim_0=1,dim_1=1").numbers("f") == [field[1, 1]]
