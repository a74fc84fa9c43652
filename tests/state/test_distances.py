"""Localization and preparation read distances alike."""

from datetime import timedelta

import numpy as np
import pytest

from geoda import GaspariCohn, InputError
from geoda.methods.localization import cutoffs_of
from geoda.state.distances import kilometres, microseconds, quantity, vertical_step


@pytest.mark.parametrize(
    ("cutoff", "vertical", "time", "expected"),
    [
        ("50km", "300 hPa", "6 H", (50, ("Pa", 3e4), 21600)),
        ("5e4 m", "1.5 ln(p)", timedelta(minutes=1), (50, ("lnp", 1.5), 60)),
        ("1 deg", "2 Levels", np.timedelta64(2, "D"), (pytest.approx(111.195, 1e-5), ("levels", 2), 172800)),
    ],
)
def test_spellings(cutoff, vertical, time, expected):
    reach = cutoffs_of(GaspariCohn(cutoff=cutoff, vertical=vertical, time=time), "localization")
    assert (reach.horizontal_km, (reach.vertical_unit, reach.vertical), reach.time) == expected
    assert (kilometres("a", cutoff), vertical_step("b", vertical), microseconds("c", time) / 1e6) == expected


@pytest.mark.parametrize("typed", ["2 500 km", "2 100 km", "2,500 km", "2.500.000 m", "50 nm", "50"])
def test_doubtful_distances_are_refused(typed):
    with pytest.raises(InputError, match="spacing="):
        kilometres("spacing", typed)
    with pytest.raises(InputError, match="cutoff="):
        GaspariCohn(cutoff=typed)


@pytest.mark.parametrize("unit", ["1e-9", "0.001", "1"])
def test_a_power_of_ten_is_a_unit(unit):
    assert quantity("error", f"5 {unit}", "a number") == (5, unit)
