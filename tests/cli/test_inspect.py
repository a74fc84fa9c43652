from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from geoda.cli.inspect_sets import _stand_ins


def test_an_ensemble_and_a_table(geoda):
    ran = geoda("inspect forecast.nc stations.csv")
    assert ran.status == 0
    state, table = ran.out.split("stations.csv\n")
    for fact in ("30 members along 'member'", "t2m [K]", "33 latitudes from 36 to 60", "2024-01-15 12:00"):
        assert fact in state
    assert "needs" not in state
    assert "150 rows" in table
    assert "needs: --variable, --units, --error" in table


def test_it_names_the_flags_that_settle_a_bare_file(geoda):
    bare = xr.load_dataset("forecast.nc").drop_attrs().drop_vars("member")
    bare.rename(member="k", lat="a", lon="b").assign(weight=("a", bare["lat"].values)).to_netcdf("bare.nc")

    asked = geoda("inspect bare.nc").out
    assert all(flag in asked for flag in ("--member-dim", "--prior-latitude", "--prior-longitude"))
    placed = "inspect bare.nc --member-dim k --prior-latitude a --prior-longitude b"
    assert "to observe t2m: --prior-units" in geoda(placed).out
    settled = geoda(f"{placed} --prior-units t2m=K").out
    assert "t2m [K]" in settled
    assert "kept as they are: weight" in settled
    assert "--" not in settled


def test_bad_files_are_reported_and_the_rest_still_described(geoda):
    Path("a_cut.nc").write_bytes(Path("forecast.nc").read_bytes()[:5000])
    Path("notes.txt").write_text("nothing to see\n")
    ran = geoda("inspect nowhere.nc '*.nc' notes.txt")
    assert ran.status == 1
    missing, cut, notes = ran.err.splitlines()
    assert "no such file: 'nowhere.nc'" in missing
    assert "a_cut.nc is truncated" in cut
    assert "notes.txt is text" in notes
    assert "30 members" in ran.out


def test_files_that_look_alike_are_described_once_as_the_ensemble_they_make(geoda):
    forecast = xr.load_dataset("forecast.nc")
    for number in range(3):
        forecast.isel(member=number, drop=True).to_netcdf(f"mem{number}.nc")
    ran = geoda("inspect mem0.nc mem1.nc stations.csv mem2.nc")
    assert ran.out.startswith("3 files, from mem0.nc to mem2.nc\n  ensemble: 3 members")
    assert ran.out.count("t2m [K]") == 1
    assert "150 rows" in ran.out

    moved = forecast.isel(member=3, drop=True)
    moved["lat"] = moved["lat"].copy(data=moved["lat"].values + 0.3 * (moved["lat"].values == 45))
    moved.to_netcdf("mem3.nc")
    assert "do not make one ensemble" in geoda("inspect 'mem*.nc'").out


def test_a_configuration_is_sent_to_the_dry_run(geoda):
    Path("run.toml").write_text("[prior]\n")
    assert "geoda run --dry-run" in geoda("inspect run.toml").err


def facts(ran):
    assert ran.status == 0, ran.err
    return dict(line.strip().partition(": ")[::2] for line in ran.out.splitlines())


def test_a_tables_extent_times_and_values_are_shown_as_they_were_read(geoda):
    Path("two.csv").write_text(
        "lat,lon,time,ozone\n-33.9,18.4,2024-03-01 09:00,21\n-26.2,28.05,2024-03-02 10:30,35\n"
    )
    read = facts(geoda("inspect two.csv --units ppb --timezone UTC+2"))
    assert (read["latitude"], read["longitude"]) == ("-33.9 to -26.2", "18.4 to 28.05")
    assert read["time"] == "2024-03-01T07:00 to 2024-03-02T08:30 UTC"
    assert read["good values"] == "21 to 35 ppb, median 28"
    assert read["needs"].startswith("--variable")
    assert "--units" not in read["needs"]


def test_an_extent_across_the_date_line_runs_eastward(geoda):
    Path("fiji.csv").write_text("lat,lon,value\n-18,178.4,1\n-16.8,-179.9,2\n-13.8,-171.8,3\n")
    assert facts(geoda("inspect fiji.csv"))["longitude"] == "178.4 eastward to -171.8"


def test_one_station_is_placed_by_numbers_and_the_guess_is_told(geoda):
    Path("roof.csv").write_text("time,temp\n2024-01-15 12:00,3.5\n2024-01-15 13:00,4.5\n")
    assert "--latitude" in facts(geoda("inspect roof.csv"))["needs"]
    flags = "--latitude 48.1 --longitude -1.6 --height 2 --variable t2m --value temp --units degC --error 1"
    ran = geoda(f"inspect roof.csv {flags} --standard-name air_temperature")
    read = facts(ran)
    assert (read["latitude"], read["longitude"], read["height"]) == ("48.1", "-1.6", "2 m")
    assert "note: " in ran.out
    assert "needs" not in read
    assert geoda(f"prepare roof.csv {flags} -o roof.nc").status == 0
    assert geoda(f"assimilate forecast.nc --obs roof.csv {flags} --cutoff 900km -o a.nc").row("used") == ["2"]


def test_the_range_of_a_state_is_that_of_its_file(geoda):
    values = xr.load_dataset("forecast.nc")["t2m"]
    assert f"t2m from {values.min():.6g} to {values.max():.6g}" in geoda("inspect forecast.nc").out


def test_a_single_field_takes_the_flags_that_it_is_said_to_need(geoda):
    xr.load_dataset("forecast.nc").isel(member=0, drop=True).to_netcdf("one.nc")
    assert "--background-error and --correlation" in geoda("inspect one.nc").out
    assert "needs" not in facts(geoda("inspect one.nc --background-error 1.5 --correlation 500km"))


def test_a_track_is_not_taken_for_a_state(geoda):
    along = {"lat": ("time", [10.0, 10.5, 11.0], {"units": "degrees_north"})}
    along |= {"lon": ("time", [-30.0, -30.2, -30.4], {"units": "degrees_east"})}
    along |= {"time": ("time", [0.0, 8, 16], {"units": "seconds since 2024-01-01"})}
    xr.Dataset({"swh": ("time", [2.0, 2.5, 3.0], {"units": "m"})}, along).to_netcdf("track.nc")
    read = facts(geoda("inspect track.nc"))
    assert "observations" in read
    assert (read["latitude"], read["good values"]) == ("10 to 11", "2 to 3 m, median 2.5")


def test_a_spreadsheet_is_described(geoda):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("book.xlsx") as book:
        for name, latitude in (("north", 60.2), ("south", -41.3)):
            pd.DataFrame({"lat": [latitude], "lon": [25.0], "rain": [4.0]}).to_excel(
                book, sheet_name=name, index=False
            )
    assert facts(geoda("inspect book.xlsx --sheet south"))["latitude"] == "-41.3"


@pytest.mark.parametrize(
    ("pattern", "flags", "format_name", "good"),
    [
        ("satellite/JA1_GPN*", "--value ssha", "", "1,844"),
        ("satellite/SS_AMSR2*", "--value sea_surface_temperature", "", "28,739"),
        ("in_situ/agage_thd*", "--value mf", "", "1,314"),
        ("in_situ/synop_multi*", "", "BUFR", None),
        ("in_situ/temp_small.bufr", "", "BUFR", None),
    ],
)
def test_real_tracks_swaths_and_stations_are_observations(
    geoda, real_data, pattern, flags, format_name, good
):
    (path,) = real_data.glob(pattern)
    read = facts(geoda(f"inspect {path}"))
    assert format_name in read["observations"]
    assert {"latitude", "longitude", "time", "good values"} <= set(read)
    if good:
        assert facts(geoda(f"inspect {path} {flags}"))["records"].endswith(f" {good} of them good")


def test_a_flag_that_does_not_fit_the_file_is_an_error(geoda):
    ran = geoda("inspect stations.csv --value rain")
    assert ran.status == 1
    assert "--value 'rain'" in ran.err


def test_a_failed_download_is_not_taken_for_a_table(geoda):
    Path("orbit.nc").write_text("<html>Please log in</html>\n")
    said = geoda("inspect orbit.nc").err
    assert "Please log in" in said
    assert "--latitude" not in said


@pytest.mark.parametrize("line", ["value: none found", "value: no numeric column found"])
def test_the_lack_of_a_value_is_not_taken_for_its_name(line):
    assert "value" not in _stand_ins(f"observations: a table\n{line}\nneeds: variable=, value=")
    assert _stand_ins("value: none [K], other [K]")["value"] == "none"
