"""Each message's remedy is followed, in Python and on the command line, and gives the known innovation.

The prior's mean is 280 everywhere and the observations are 281, unless a case says otherwise.
"""

import ast
import inspect
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr

import geoda as library
from geoda.cli.app import app
from geoda.cli.options import PREPARATION, PRIOR, SETS, TABLES
from tests.cli.running import GOOD, SET, run_geoda
from tests.diagnostics.twins import series_twin

ANOMALIES = np.array([-2.0, -1, 0, 1, 2]) / 280
DEGREES = {"lat": ("lat", [0.0, 1, 2], {"units": "degrees_north"})}
DEGREES |= {"lon": ("lon", [0.0, 1, 2], {"units": "degrees_east"})}
NOON = np.datetime64("2024-02-01T12:00", "ns")
HOURS = NOON + np.arange(-1, 2).astype("m8[h]")
FLAT = ("lat", "lon")


def prior(mean=280.0, units="K", *, name="t", attrs=(), **axes):
    """Five members about a mean, with further dimensions given as coordinates or as lengths."""
    sizes = {dim: each if isinstance(each, int) else len(each[1]) for dim, each in axes.items()}
    shape = (5, *sizes.values(), 3, 3)
    values = mean * (1 + ANOMALIES.reshape(-1, *[1] * (len(shape) - 1))) * np.ones(shape)
    labels = {dim: each for dim, each in axes.items() if not isinstance(each, int)}
    described = dict(attrs) | ({"units": units} if units else {})
    return xr.Dataset({name: (("member", *sizes, *FLAT), values, described)}, DEGREES | labels)


def on_lengths(kind):
    return prior(z=("z", [0.0, 900], {"units": "m", "standard_name": kind}))


def layered(units):
    """Levels that only the variable `z` places, at 500 and 900 in these units."""
    column = ("lev", [500.0, 900], {"units": units} if units else {})
    return prior(lev=("lev", [1, 2], {"axis": "Z", "positive": "down"})).assign(z=column)


def stations(**variables):
    """Two stations in NetCDF. A variable is given as its values and attributes; None leaves one out."""
    usual = {"lat": ([1.0, 1.5], {"units": "degrees_north"}), "lon": ([1.0, 0.5], {"units": "degrees_east"})}
    usual["t"] = ([281.0, 281], {"units": "K"})
    given = {name: ("obs", *each) for name, each in (usual | variables).items() if each}
    return xr.Dataset(given, attrs={"featureType": "point"})


def table(header="", *cells):
    """A text table of one station, with further columns."""
    rows = [f"1,1,281,{cell}" for cell in cells] or ["1,1,281"]
    return "\n".join([f"lat,lon,t,{header}".rstrip(","), *rows, ""])


def turned_grid():
    """Turned by 30°, with winds of 2.8 m/s along both axes: 2.8 (cos 30° - sin 30°) = 1.025 is eastward."""
    points = (np.arange(3) + 1j * np.arange(3)[:, None]) * np.exp(1j * np.pi / 6)
    place = {"lat": (("y", "x"), points.imag, {"units": "degrees_north"})}
    place["lon"] = (("y", "x"), points.real, {"units": "degrees_east"})
    along = prior(2.8).t.values
    return xr.Dataset(
        {
            name: (("member", "y", "x"), values, {"units": "m s-1", "standard_name": meaning})
            for name, meaning, values in (("t", "x_wind", along), ("v", "y_wind", along[::-1]))
        },
        place,
    )


@dataclass
class Case:
    """Settings are "prior.KEYWORD" for the prior, and otherwise plain keywords. None leaves one out."""

    said: str  # a part of the message
    remedy: dict[str, Any]
    prior: xr.Dataset = field(default_factory=prior)
    file: str | bytes | xr.Dataset | dict = field(default_factory=table)
    given: dict[str, Any] = field(default_factory=dict)
    innovation: float = 1.0


USUAL = {"variable": "t", "units": "K", "error": 2, "cutoff": "500 km"}
OWN_UNITS = {"units": None}
BY_HOUR = prior(time=("time", HOURS))
ON_PRESSURES = prior(plev=("plev", [900.0, 500], {"units": "hPa"}))
TERRAIN = (FLAT, np.zeros((3, 3)), {"units": "m"})
LATE = table("time", "2024-02-01 12:00", "2024-02-09 12:00")
AT_NOON, TWO_HOURS = table("time", "2024-02-01 12:00"), "2024-02-01T11:00,2024-02-01T13:00"

TABLE_CASES = [
    Case("no observation errors", {"error": 2}, given={"error": None}),
    Case("have no units", {"units": "K"}, given=OWN_UNITS),
    Case("values have no units", {"units": "K"}, given={"units": None, "error": "2 K"}),
    Case("not a known unit", {"units": "K"}, given={"units": "warmth"}),
    Case("choose the observed one", {"value": "b"}, file="lat,lon,a,b\n1,1,5,281\n"),
    Case("each be the error", {"error": "t_std"}, file=table("t_error,t_std", "1,2"), given={"error": None}),
    Case("name the columns", {"latitude": "a", "longitude": "b"}, file="a,b,t\n1,1,281\n"),
    Case("as numbers", {"latitude": 1.0, "longitude": 1.0}, file="site,t\nroof,281\n"),
    Case("expected a header", {"separator": "~"}, file="lat~lon~t\n1~1~281\n"),
    Case("decimal mark", {"decimal": ","}, file="lat;lon;t\n1;1;281,000\n"),
    Case("if that is wrong", {"encoding": "cp1250"}, file=table("site", "Łódź").encode("cp1250")),
    Case("order of day", {"dayfirst": True}, BY_HOUR, table("time", "01/02/2024 12:00")),
    Case("order of day", {"date_format": "%d/%m/%Y %H:%M"}, BY_HOUR, table("time", "01/02/2024 12:00")),
    Case("bare number", {"date_format": "days since 1899-12-30"}, BY_HOUR, table("time", "45323.5")),
    Case("bare number", {"time": False}, file=table("time", "17.5")),
    Case("cannot read the times", {"date_format": "%Y~%j~%H"}, BY_HOUR, table("time", "2024~032~12")),
    Case("cannot read the times", {"time": False}, file=table("time", "teatime")),
    Case("zone", {"timezone": "America/Chicago"}, BY_HOUR, table("time", "2024-02-01 06:00 CST")),
    Case("each be the time", {"time": "b"}, BY_HOUR, table("a,b", "2023-01-01 00:00,2024-02-01 12:00")),
    Case("not used as the vertical", {"vertical_units": "hPa"}, ON_PRESSURES, table("pressure", "700")),
    Case("units of pressure", {"vertical_units": "hPa"}, ON_PRESSURES, given={"pressure": 700}),
    Case("fits no single", {"pressure": "k"}, ON_PRESSURES, table("k", "700"), {"vertical_units": "hPa"}),
    Case("no vertical position", {"level_index": 0}, ON_PRESSURES),
    Case("no vertical position", {"pressure": "700 hPa"}, ON_PRESSURES),
    *(
        Case("fits no single", {kind: "k"}, on_lengths(kind), table("k", "700"), {"vertical_units": "m"})
        for kind in ("altitude", "height", "depth")
    ),
    Case("taken for means between", {"statistic": "mean"}, BY_HOUR, table("start,end", TWO_HOURS)),
    Case(
        "span none",
        {"period": "none"},
        BY_HOUR,
        table("start,end", TWO_HOURS.replace("T13", "T14")).replace(",t,", ",mean t,"),
    ),
    Case("Give that too", {"period": ["-1 h", "1 h"]}, BY_HOUR, AT_NOON, {"statistic": "mean"}),
    Case(
        "twelve numbers",
        {"month_weights": [1] * 12},
        BY_HOUR,
        AT_NOON,
        {"period": ["0 h", "1 h"], "month_weights": [1, 2]},
    ),
    Case("each hold a table", {"sheet": "b"}, file={"a": 5, "b": 281}),
]
NETCDF_CASES = [
    Case(
        "choose the observed", {"value": "b"}, file=stations(t=None, a=([5.0, 5], {}), b=([281.0, 281], {}))
    ),
    Case("states its units", {"units": None}, file=stations(t=([7.85, 7.85], {"units": "degC"}))),
    Case("does not apply", {"separator": None}, file=stations(), given={"separator": ";"}),
    Case("must be numbers", {"missing": -9}, file=stations(), given={"missing": "NA"}),
    Case("no latitude fits", {"latitude": "a"}, file=stations(lat=None, a=([1.0, 1.5], {}))),
    Case("time", {"time": False}, file=stations(time=([1.0, 2], {"standard_name": "time"}))),
    Case(
        "time",
        {"date_format": "hours since 2024-02-01"},
        BY_HOUR,
        stations(time=([12.0, 12], {"standard_name": "time"})),
    ),
    Case(
        "expected those of",
        {"vertical_units": "hPa"},
        ON_PRESSURES,
        stations(p=([700.0, 700], {"units": "steps"})),
        {"pressure": "p"},
    ),
]
PRIOR_CASES = [
    Case("members", {"prior.member_dim": "k"}, prior().rename(member="k")),
    Case(
        "members could lie",
        {"prior.member_dim": "member"},
        prior(realization=2),
        given={"level_index": 0, "prior.level_dim": "realization"},
    ),
    Case("has no units", {"prior.units": {"t": "K"}}, prior(units=None)),
    Case(
        "name the coordinates",
        {"prior.latitude": "a", "prior.longitude": "b"},
        prior().drop_attrs().rename(lat="a", lon="b"),
        given={"prior.units": {"t": "K"}},
    ),
    Case("places the levels", {"prior.pressure": "z"}, layered("hPa"), given={"pressure": "700 hPa"}),
    *(
        Case("places the levels", {f"prior.{kind}": "z"}, layered("m"), given={kind: 700})
        for kind in ("altitude", "height", "depth")
    ),
    Case("places the levels", {"prior.thickness": "z"}, layered("m"), given={"depth": 700}),
    Case(
        "places the levels",
        {"prior.pressure_edges": "e"},
        layered("m").drop_vars("z").assign(e=("edge", [1000.0, 700, 400], {"units": "hPa"})),
        given={"pressure": "700 hPa"},
    ),
    Case(
        "units",
        {"prior.units": {"z": "hPa"}},
        layered(None),
        given={"prior.pressure": "z", "pressure": "700 hPa"},
    ),
    Case(
        "Name that dimension",
        {"prior.level_dim": "k", "prior.time": "when"},
        prior(k=2, j=3).assign(when=("j", HOURS)),
        table("time", "2024-02-01 12:00"),
        {"level_index": 0},
    ),
    Case(
        "relate height and altitude",
        {"prior.surface_altitude": "g"},
        on_lengths("height").assign(g=TERRAIN),
        given={"altitude": 100},
    ),
    Case(
        "expected dates",
        {"prior.units": {"time": "hours since 2024-02-01"}},
        prior(time=("time", [11.0, 13])),
        table("time", "2024-02-01 12:00"),
    ),
    Case(
        "time",
        {"prior.time": "when"},
        prior(time=3).assign(when=("time", HOURS), issued=("time", HOURS - np.timedelta64(9, "D"))),
        table("time", "2024-02-01 12:00"),
    ),
    Case("choose with", {"variable": "t"}, given={"variable": "temperature", "value": "t"}),
]
QUANTITY_CASES = [
    Case(
        "gas is not known",
        {"molar_mass": 28.9647},  # that of air, so that the numbers stay
        prior(280e-9, "kg kg-1"),
        given={"units": "nmol mol-1"},
    ),
    Case("per trillion", {"units": "1e-3"}, prior(units="1e-3"), given={"units": "ppt"}),
    Case("per cent by mass", {"units": "0.01"}, prior(2.8, "kg kg-1"), given={"units": "%"}),
    Case("own axes", {"axes": "grid"}, turned_grid(), "lat,lon,t\n0.5,0.5,3.8\n", {"units": "m s-1"}),
    Case("own axes", {"axes": "earth"}, turned_grid(), "lat,lon,t\n0.5,0.5,2.025\n", {"units": "m s-1"}),
    Case(
        "only for water",
        {"standard_name": "lwe_thickness_of_precipitation_amount"},
        prior(units="kg m-2"),
        given={"units": "mm"},
    ),
    Case(
        "water in snow",
        {"standard_name": "lwe_thickness_of_surface_snow_amount"},
        prior(2800, "kg m-2", attrs={"standard_name": "surface_snow_amount"}),
        given={"units": "cm"},
    ),
    Case(
        "8 m of elevation",
        {"prior.surface_altitude": "g"},
        prior(units="hPa", attrs={"standard_name": "surface_air_pressure"}).assign(
            g=TERRAIN, t2m=prior(attrs={"standard_name": "air_temperature"}).t
        ),
        table("elevation", "0"),
        {"units": "hPa"},
    ),
]
ANALYSIS_CASES = [
    Case(
        "below the grid spacing",
        {"cutoff": "500 km"},
        file="lat,lon,t\n.5,.5,281\n",
        given={"cutoff": "5 km"},
    ),
    Case("as outliers", {"outlier": "none"}, file="lat,lon,t\n1,1,320\n", innovation=40),
    Case(
        "over a day",
        {"window": ("2024-02-01T09:00", "2024-02-01T15:00")},
        prior().assign_coords(time=NOON),
        LATE,
    ),
    Case("not on a grid", {"variables": ["t"]}, prior().assign(rate=("member", np.arange(5.0)))),
    Case(
        "above zero",
        {"log_space": None, "bounds": {"q": (-9, None)}},
        prior().assign(q=lambda state: (state.t - 280).assign_attrs(units="1")),
        given={"log_space": ["q"]},
    ),
    Case("needs levels", {"vertical": None}, given={"vertical": "500 m"}),
    Case(
        "vertical taper",
        {"vertical": "6 levels"},
        layered(None),
        given={"vertical": "1 lnp", "level_index": 0},
    ),
    Case(
        "needs times",
        {"error_correlation_time": None},
        given={"error_correlation": "100 km", "error_correlation_time": "1 h"},
    ),
]
PREPARATION_CASES = [
    Case(
        "altitude of the ground",
        {"prior.surface_altitude": "g"},
        prior().assign(g=TERRAIN),
        table("elevation", "100"),
        {"lapse_rate": "10 K/km"},
        innovation=2,
    ),
    Case("treated alike", {"thin_time": "6 h"}, file=LATE, given={"thin": "50 km"}),
    Case(
        "treated alike",
        {"superob_time": "6 h"},
        file=LATE,
        given={"superob": "50 km", "superob_correlation": 0.5},
    ),
    Case("superob", {"superob_correlation": 0.5}, given={"superob": "50 km"}),
    Case(
        "placed by",
        {"thin_vertical": "50 hPa"},
        ON_PRESSURES,
        given={"thin": "50 km", "thin_vertical": "200 m", "pressure": "700 hPa"},
    ),
    Case(
        "are angles",
        {"standard_name": "wind_from_direction"},
        prior(units="degree", attrs={"standard_name": "wind_from_direction"}),
        given={"units": "degree", "superob": "50 km", "superob_correlation": 0.5},
    ),
]
CASES = TABLE_CASES + NETCDF_CASES + PRIOR_CASES + QUANTITY_CASES + ANALYSIS_CASES + PREPARATION_CASES


def written(case):
    """The name of the observations' file, which is written beside prior.nc."""
    case.prior.to_netcdf("prior.nc")
    if isinstance(case.file, xr.Dataset):
        case.file.to_netcdf(name := "obs.nc")
    elif isinstance(case.file, dict):
        pytest.importorskip("openpyxl")
        with pd.ExcelWriter(name := "obs.xlsx") as book:
            for sheet, value in case.file.items():
                rows = pd.DataFrame({"lat": [1], "lon": [1], "t": [value]})
                rows.to_excel(book, sheet_name=sheet, index=False)
    else:
        Path(name := "obs.csv").write_bytes(case.file.encode() if isinstance(case.file, str) else case.file)
    return name


def in_python(name, settings):
    """The messages, and the mean innovation if there was no error."""
    rest = dict(settings)

    def taken(keys):
        return {key.removeprefix("prior."): rest.pop(key) for key in keys if key in rest}

    innovation = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", library.GeodaWarning)
        try:
            state = library.open_ensemble("prior.nc", **taken(f"prior.{key}" for key in PRIOR.flags))
            opened = library.open_observations(name, **taken([*SETS.flags, *TABLES.flags]))
            opened = library.prepare.Preparation(**taken(PREPARATION.flags)).apply(opened, state)
            taper = library.GaspariCohn(**taken(["cutoff", "vertical"]))
            if cutoff := rest.get("error_correlation"):
                time = rest.pop("error_correlation_time", None)
                rest["error_correlation"] = library.ErrorCorrelation(cutoff=cutoff, time=time)
            rest = {key: None if each == "none" else each for key, each in rest.items()}
            result = library.assimilate(state, opened, localization=taper, **rest).compute()
            innovation, errors = result.summary()["omb_mean"].item(), []
        except library.InputError as error:
            errors = [error]
    return "\n".join(map(str, [*(each.message for each in caught), *errors])), innovation


def flag(key):
    return PRIOR.flag(key[6:]) if key.startswith("prior.") else f"--{key.replace('_', '-')}"


def words(key, setting):
    if key == "bounds":
        return [f"--bounds={name}={low},{high}".lower() for name, (low, high) in setting.items()]
    if key in ("period", "month_weights") and isinstance(setting, list):
        return [flag(key), ",".join(map(str, setting))]
    if isinstance(setting, dict):
        return [word for name, each in setting.items() for word in (flag(key), f"{name}={each}")]
    if isinstance(setting, bool):
        return [flag(key), "none" if key == "time" else str(setting).lower()]
    return [flag(key), *(setting if isinstance(setting, tuple | list) else [str(setting)])]


def on_the_command_line(name, settings):
    flags = [word for key, setting in settings.items() for word in words(key, setting)]
    ran = run_geoda("assimilate", "prior.nc", "--obs", name, "-o", "out.nc", *flags)
    said = "\n".join(line for line in ran.err.splitlines() if line.startswith(("warning", "error")))
    return said, ran.numbers("O-B mean")[0] if "O-B mean" in ran.out else None


@pytest.mark.parametrize("run", [in_python, on_the_command_line])
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.said}: {' '.join(case.remedy)}")
def test_the_remedy_that_a_message_names_works(case, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = written(case)

    def attempt(changes):
        return run(
            name, {key: each for key, each in (USUAL | case.given | changes).items() if each is not None}
        )

    said, _ = attempt({})
    assert case.said in said
    for key in (key for key, setting in case.remedy.items() if setting is not None):
        assert (key.removeprefix("prior.") if run is in_python else flag(key)) in said
    if run is on_the_command_line:
        assert not re.search(r"\b[a-z_]{3,}=(?![\w']| in Python)|geoda\.\w", said), (
            "Python's words are left in it"
        )
    said, innovation = attempt(case.remedy)
    assert not said
    assert innovation == pytest.approx(case.innovation, abs=0.02)


FIELD = f"assimilate one.nc --obs stations.csv {SET} -o analysis.nc"
TUNE = f"tune forecast.nc --obs stations.csv {SET} --cutoff 900km --inflation 1 --error-factor 1"
TUNE += " --static-weight 0"
PERTURB = "perturb one.nc --spread 1 --correlation 500km -o made.nc"
PREPARE = f"prepare stations.csv {SET} -o set.nc"


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (GOOD.replace("--cutoff 1000km", ""), "--cutoff 1000km"),
        (GOOD.replace("--cutoff 1000km", ""), "--cutoff none"),
        (GOOD.replace("--variable t2m", ""), "--variable t2m"),
        (GOOD.replace("-o analysis.nc", ""), "--restarts new"),
        (f"{GOOD} --templates forecast.nc", "--restarts new"),
        (f"{GOOD} --analysis-error".replace("forecast.nc", "one.nc"), "--ensemble forecast.nc"),
        (f"{GOOD} --additive 0.5", "--additive-correlation 500km"),
        (f"{GOOD} --background-error 1", "--correlation 500km"),
        (f"{GOOD} --memory-limit 1GB", "--workers 1"),
        (FIELD, "--background-error 1.5 --correlation 500km"),
        (f"{FIELD} --correlation 500km", "--background-error 1.5"),
        (PERTURB, "--members 4"),
        (f"{PREPARE} --bias all", "--prior forecast.nc"),
        (f"{PREPARE} --member-dim member", "--prior forecast.nc"),
        (f"{TUNE} --block 9000km", "--block 300km"),
        (f"{TUNE} --folds 900", "--folds 3"),
    ],
)
def test_the_flags_that_a_command_asks_for_are_enough(geoda, line, remedy):
    xr.load_dataset("forecast.nc").isel(member=0, drop=True).to_netcdf("one.nc")
    refused = geoda(line)
    assert refused.status
    assert all(word in refused.err for word in remedy.split() if word.startswith("--"))
    mended = geoda(f"{line} {remedy}")
    assert mended.status == 0, mended.err


def test_the_zone_and_the_background_error_that_findings_advise_can_be_typed(geoda):
    state, reports = series_twin(zone=-6)
    state.mean("member", keep_attrs=True).to_netcdf("mean.nc")
    columns = {name: reports[name].values for name in ("latitude", "longitude", "time", "value")}
    pd.DataFrame(columns).to_csv("local.csv", index=False)
    line = "assimilate mean.nc --obs local.csv --variable t --units K --error 0.5 -o a.nc"
    line += " --correlation 2000km --correlation-time 24h"

    def advised(flags, pattern):
        return re.search(pattern, " ".join(geoda(f"{line} {flags}").out.split()))[1]

    zone = advised("--background-error 1", r"(--timezone '\S+')")
    error = advised(f"--background-error 1000 {zone}", r"background error of about (\S+ K)")
    ran = geoda(f"{line} {zone} --background-error '{error}'")
    assert "Problem" not in ran.out
    assert ran.numbers("chi-squared (1 is ideal)") == pytest.approx([1], abs=0.3)


def one_station(**changes):
    settings = {"variable": "t", "value": 281.0, "error": 2, "units": "K", "latitude": 1, "longitude": 1}
    return library.point_observations(**settings | changes)


def analysis_of(state, observations, **settings):
    return library.assimilate(state, observations, localization=None, **settings).compute()


def snow_by_ruler(**remedy):
    state = prior(units="kg m-2", attrs={"standard_name": "surface_snow_amount"})
    ruler = one_station(value=1.0, units="m", error=0.1)
    ruler["value"].attrs["standard_name"] = "surface_snow_thickness"
    return analysis_of(state, ruler, **remedy)


def two_at_one_place(**remedy):
    correlation = library.ErrorCorrelation(cutoff="100 km", **{"independent": 0} | remedy)
    return analysis_of(prior(), one_station(value=[281.0, 282]), error_correlation=correlation)


def many_times(**remedy):
    reports = one_station(time=NOON + np.arange(20_000).astype("m8[s]"))
    return analysis_of(prior(), reports).statistics(by="time", **remedy)


def unlabelled_prior(**remedy):
    return analysis_of(library.annotate(prior(units=None), **remedy), one_station())


def restarts_of_a_rebuilt_prior(**remedy):
    prior().to_netcdf("prior.nc")
    return analysis_of(prior(), one_station()).to_restarts("new", **remedy)


def impact_of_two_variables(**remedy):
    state = prior().assign(p=prior(units="Pa").t)
    return library.impact(analysis_of(state, one_station()), state.isel(member=3, drop=True), **remedy)


def impact_of_a_forecast(**remedy):
    result = analysis_of(prior(), one_station())
    return library.impact(result, prior().isel(member=3, drop=True), forecast=result.analysis, **remedy)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (snow_by_ruler, {"operators": {"t": lambda t: t / 280}}),
        (two_at_one_place, {"independent": 0.1}),
        (many_times, {"time": "6 h"}),
        (unlabelled_prior, {"units": {"t": "K"}}),
        (restarts_of_a_rebuilt_prior, {"templates": "prior.nc"}),
        (impact_of_two_variables, {"weights": {"t": 1.0, "p": 0.01}}),
        (impact_of_a_forecast, {"prior_forecast": prior()}),
        (lambda **remedy: one_station(pressure=850.0, **remedy), {"vertical_units": "hPa"}),
    ],
)
def test_the_remedies_of_calls_that_have_no_command_work(call, remedy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(library.InputError, match=f"{next(iter(remedy))}="):
        call()
    call(**remedy)


def messages():
    """The text of each error and warning in the package, with "{}" for what is filled in."""
    for path in Path(library.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and re.search(r"(Error|warn|fail|note)$", ast.unparse(node.func)):
                parts = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
                yield path.name, "{}".join(part for part in parts if isinstance(part, str))


def test_messages_name_only_flags_that_exist():
    commands = typer.main.get_command(app).commands.values()
    known = {name for command in commands for each in command.params for name in each.opts}
    named = {
        (file, word) for file, text in messages() for word in re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)
    }
    assert not {(file, word) for file, word in named if word not in known}


def test_every_keyword_of_opening_that_a_message_advises_is_followed_above():
    advised = {word for _, text in messages() for word in re.findall(r"\b([a-z_]+)=", text)}
    followed = {key for case in CASES for key in case.remedy}
    wanted = advised & set(inspect.signature(library.open_observations).parameters)
    wanted |= {f"prior.{key}" for key in advised & set(PRIOR.flags)}
    assert wanted - followed <= {"withheld", "prior.chunks"}  # named as the fault, and xarray's own
