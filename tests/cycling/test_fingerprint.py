"""The settings in run.json are a stored format: what is expected here can never change."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.cycling.config import read_config
from geoda.cycling.storage.fingerprint import fingerprint
from geoda.cycling.windows import windows_of
from tests.cycling import linear

PERIOD = {"start": "2024-01-01", "end": "2024-02-01", "window": "1 d"}


def settings(**tables):
    config = read_config({"period": PERIOD} | tables, {})[0]
    return fingerprint(config, windows_of(config.period))


def test_the_spelling_of_each_kind_of_value():
    class Plain:
        pass

    options = {
        "flag": np.True_,
        "numbers": (1.0, np.float32(0.5), np.int8(3), float("inf"), None),
        "when": [datetime(2024, 1, 2), np.datetime64("2024-01-02", "s"), np.timedelta64(1, "h")],
        "path": Path("in/a.nc"),
        "tables": [{"b": 1, "a": {"y", "x"}}],
        "call": partial(linear.model, gain=2),
        "object": Plain(),
        "array": np.arange(3),
    }
    model = {"function": geoda.models.Lorenz96(size=8), "options": options}
    assert settings(model=model, analysis={"localization": "none"}, twin={}) == {
        "analysis.localization": "none",
        "model.function": "Lorenz96 {size = 8}",
        "model.options.flag": "true",
        "model.options.numbers": "[1, 0.5, 3, Infinity, none]",
        "model.options.when": "[2024-01-02T00:00:00, 2024-01-02T00:00:00, 3600 s]",
        "model.options.path": "in/a.nc",
        "model.options.tables": "[{a = [x, y], b = 1}]",
        "model.options.call": "model with [] and {gain = 2}",
        "model.options.object": "Plain",
        "model.options.array": "data 0fd8eb408cf7",
        "twin": "set",
        "period.start": "2024-01-01T00:00:00",
        "period.window": "24 h",
    }


def test_defaults_leave_no_trace_so_that_a_release_can_add_keys_and_fields():
    def model(**later):
        @dataclass
        class Model:
            gain: float

        @dataclass
        class Later(Model):
            offset: float = 0.0

        Later.__name__ = "Model"
        return Later(2, **later) if later else Model(2)

    full = {"inflation": geoda.Inflation(rtps=0.5), "outlier": 5, "seed": 0, "method": "letkf", "huber": None}
    short = settings(analysis={"inflation": {"rtps": 0.5}}, model=model())
    assert settings(analysis=full, model=model(offset=0), output={"members": True}) == short
    assert settings(analysis=full, model=model(offset=1)) != short
    assert settings(analysis={"outlier": "none"}) != settings()


def test_data_counts_by_its_values_and_not_by_how_it_is_held():
    obs = linear.observations()
    later = obs.assign(time=obs.time.astype("datetime64[s]"), error=obs.error.astype(">f4"), orbit=obs.value)
    assert settings(observations=later) == settings(observations=obs)
    assert settings(observations=obs.assign(use=xr.zeros_like(obs.value, bool))) != settings(observations=obs)
    for changed in ({"value": obs.value.assign_attrs(units="%")}, {"kernel_space": "log10"}):
        assert settings(observations=obs.assign(changed)) != settings(observations=obs)


@pytest.mark.parametrize(("window", "text"), [("1 month", "1 month"), ("31 d", "744 h")])
def test_a_month_is_not_its_first_length(window, text):
    assert settings(period=PERIOD | {"window": window})["period.window"] == text
