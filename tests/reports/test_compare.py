"""``gridspline compare`` on grids whose stored indices hide a period, a halo or a gap."""

import json

import numpy as np
import pytest
from curved_grids import bent, curvilinear, on, rotated


def scores(cli, field):
    field.to_netcdf("a.nc")
    (variable,) = json.loads(cli("compare a.nc --var t --json").out)["variables"]
    return variable["withheld"], {s["method"]: s["largest"] for s in variable["schemes"]}


@pytest.mark.parametrize("field", [on(bent, 41, 41), rotated()])
def test_nodes_are_withheld_along_the_own_axes(cli, field):
    _, largest = scores(cli, field)
    assert largest["quintic"] < 2e-3 * largest["linear"]


def test_halos_are_not_counted(cli):
    lat, lon = np.mgrid[-40:41:4, 0:360:6] * 1.0
    field = curvilinear(lat + 3 * np.sin(np.radians(lon)), lon)
    withheld, largest = scores(cli, field.isel(i=np.arange(-2, 62) % 60))
    assert withheld == 21 * 60 - 11 * 30
    assert largest == pytest.approx(scores(cli, field.roll(i=2, roll_coords=True))[1], rel=1e-3)


def test_nothing_is_predicted_across_the_gap_of_a_swath(cli):
    _, largest = scores(cli, on(bent, 41, 121).isel(i=np.r_[:41, 80:121]))
    assert largest["quintic"] < 1e-3


def test_zeros_under_a_land_mask_are_not_values(cli):
    field = on(bent, 41, 41).assign_attrs(type="ROMS/TOMS history file")
    field["mask_rho"] = 1.0 * (field.j + field.i > 20)
    field["t"] = field.t * field.mask_rho
    assert scores(cli, field)[1]["quintic"] < 1e-2
