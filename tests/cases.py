"""Small states and observation sets, built by hand as a user would."""

import numpy as np
import xarray as xr

LEVELS = np.array([200.0, 400.0, 600.0, 850.0, 1000.0])
START = np.datetime64("2024-03-01T00:00", "ns")


def state(*, lat=None, lon=None, members=7, levels=LEVELS, hours=None, seed=0, dtype=float):
    """`t` on pressure levels and `t2m` without, with random members."""
    rng = np.random.default_rng(seed)
    coords = {
        "member": np.arange(members),
        "level": ("level", levels, {"units": "hPa"}),
        "lat": ("lat", np.linspace(30, 50, 6) if lat is None else lat, {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(-10, 20, 7) if lon is None else lon, {"units": "degrees_east"}),
    }
    if hours is not None:
        coords["time"] = START + np.asarray(hours) * np.timedelta64(1, "h")
    result = xr.Dataset(coords=coords, attrs={"title": "a test ensemble"})
    times = ("time",) * (hours is not None)
    for name, dims in {"t": ("level", "lat", "lon"), "t2m": ("lat", "lon")}.items():
        dims = ("member", *times, *dims)
        values = 280 + rng.normal(size=[result.sizes[dim] for dim in dims])
        result[name] = dims, values.astype(dtype), {"units": "K", "long_name": "temperature"}
    return result


def points(variable, latitude, longitude, *, value=280.5, error=0.7, units="K", **columns):
    latitude = np.atleast_1d(np.asarray(latitude, float))

    def column(values, **attrs):
        return "obs", np.broadcast_to(values, latitude.shape).copy(), attrs

    vertical_units = {"pressure": "hPa", "depth": "m", "height": "m", "altitude": "m"}
    return xr.Dataset(
        {
            "value": column(value, **({"units": units} if units else {})),
            "error": column(error),
            "latitude": column(latitude),
            "longitude": column(np.asarray(longitude, float)),
            **{
                name: column(values, **({"units": vertical_units[name]} if name in vertical_units else {}))
                for name, values in columns.items()
            },
        },
        coords={"variable": variable},
    )


def scattered(prior, variable, count, *, seed=1, **columns):
    """Observations at random places, levels and times inside the prior."""
    rng = np.random.default_rng(seed)

    def within(name):
        return rng.uniform(float(prior[name].min()), float(prior[name].max()), count)

    if "level" in prior[variable].dims and not columns.keys() & {"level_index", "pressure"}:
        columns["pressure"] = within("level")
    if "time" in prior.dims:
        span = (prior.time.values.max() - prior.time.values.min()) / np.timedelta64(1, "s")
        columns["time"] = prior.time.values.min() + rng.integers(0, span, count) * np.timedelta64(1, "s")
    columns = {"value": 280 + rng.normal(size=count), "error": rng.uniform(0.5, 1.5, count)} | columns
    return points(variable, within("lat"), within("lon"), **columns)


def hybrid_state(*, members=6, levels=9, seed=0, lid=0.02):
    """`ch4` on CF hybrid levels, top first; each member has its own surface pressure."""
    rng = np.random.default_rng(seed)
    eta = np.linspace(lid, 1, levels + 1)
    b, a = eta**2, 1e5 * (eta - eta**2)
    result = state(members=members).drop_dims("level").drop_vars("t2m")
    shape = members, result.sizes["lat"], result.sizes["lon"]
    result["ps"] = ("member", "lat", "lon"), 97000 + 1500 * rng.normal(size=shape), {"units": "Pa"}
    ch4 = 1850 + 20 * rng.normal(size=(members, levels, *shape[1:]))
    result["ch4"] = ("member", "lev", "lat", "lon"), ch4 * 1e-9, {"units": "mol mol-1"}
    for name, edges, units in (("ap", a, "Pa"), ("b", b, "1"), ("lev", eta, "1")):
        result[name] = "lev", (edges[1:] + edges[:-1]) / 2, {"units": units}
        result[f"{name}_bnds"] = ("lev", "bnds"), np.column_stack([edges[:-1], edges[1:]]), {"units": units}
    result.lev.attrs |= {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
        "bounds": "lev_bnds",
        "positive": "down",
    }
    result.lev_bnds.attrs["formula_terms"] = "ap: ap_bnds b: b_bnds ps: ps"
    return result


def hybrid_edges(prior, surface_pressure):
    a, b = (np.append(prior[name].values[:, 0], prior[name].values[-1, 1]) for name in ("ap_bnds", "b_bnds"))
    return a + b * np.asarray(surface_pressure)[..., None]


def retrievals(prior, count, *, layers=5, on_layers=True, seed=2):
    """Column retrievals of `ch4`, top first, some of which reach below the model's surface."""
    rng = np.random.default_rng(seed)
    result = scattered(
        prior, "ch4", count, seed=seed, value=rng.normal(1850, 8, count), error=5.0, units="ppb"
    )
    bounds = rng.uniform(90000, 104000, (count, 1)) * np.linspace(0, 1, layers + 1)
    result["averaging_kernel"] = ("obs", "layer"), rng.uniform(0.4, 1.2, (count, layers))
    result["pressure_weight"] = ("obs", "layer"), np.diff(bounds) / bounds[:, -1:]
    result["prior_profile"] = ("obs", "layer"), rng.normal(1830, 30, (count, layers)), {"units": "ppb"}
    if on_layers:
        result["pressure_bounds"] = ("obs", "edge"), bounds, {"units": "Pa"}
    else:
        result["pressure_levels"] = (
            ("obs", "layer"),
            bounds[:, 1:] - 19000 * (bounds[:, 1:] < 3e4) * 0.9,
            {"units": "Pa"},
        )
    return result
