import netCDF4
import numpy as np
import pytest
import xarray as xr

from geoda.errors import InputError, MissingFileError
from geoda.io.paths import expand_paths, file_kind, require_whole, unused_name


def test_a_datasets_variables_are_not_taken_for_files():
    with pytest.raises(InputError, match=r"found Dataset.*to_dataframe"):
        expand_paths(xr.Dataset({"station": ("row", [1])}))


def test_matches_sort_by_number_and_lists_keep_their_order(tmp_path):
    folder = tmp_path / "run[1]"
    folder.mkdir()
    files = [folder / f"mem{n}.nc" for n in (1, 2, 10)]
    for file in files:
        file.touch()
    assert expand_paths(str(folder / "mem*.nc")) == files
    assert expand_paths(files[::-1]) == files[::-1]
    assert expand_paths(files[0]) == files[:1]


@pytest.mark.parametrize("paths", ["absent.nc", "absent*.nc", []])
def test_missing_files(paths):
    with pytest.raises(MissingFileError):
        expand_paths(paths)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"lat,lon\n1,2\n", "text"),
        (b"GRIB files, by station\n", "text"),
        ("lat,lon".encode("utf-16"), "text"),
        ("lat,lon".encode("utf-16-be"), "text"),
        (b"GRIB\0\0\0\x02" + bytes(8), "grib"),
        (b"PK\x03\x04\0\0\x08\0\x01\x02\x03", "unknown"),
        (bytes(100), "unknown"),
    ],
)
def test_kind_follows_content(tmp_path, content, kind):
    (tmp_path / "file.nc").write_bytes(content)
    assert file_kind(tmp_path / "file.nc") == kind


@pytest.mark.parametrize("record_variables", [0, 1, 2])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_cut_anywhere_is_refused(tmp_path, form, record_variables):
    path = tmp_path / "state"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "seven"
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "f8", ("x",))[:] = 1
        for n in range(record_variables):
            file.createVariable(f"v{n}", "i2", ("time", "x"))[:] = np.ones((5, 3))
    assert file_kind(path) == "netcdf"
    require_whole(path)
    whole = path.read_bytes()
    for size in np.linspace(8, len(whole) - 3, 30).astype(int):  # the last two bytes may be padding
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            require_whole(path)


@pytest.mark.parametrize(("content", "fault"), [(b"", "empty"), (b"GRIB\0\0\0\x02" + b"x" * 50, "truncated")])
def test_empty_and_unfinished_files(tmp_path, content, fault):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=fault):
        require_whole(tmp_path / "file")


def test_real_files_are_whole(real_data):
    for path in [*real_data.glob("*/*.nc*"), *real_data.glob("*/*.cdf"), *real_data.glob("*/*.grib")]:
        require_whole(path)
        assert file_kind(path) == ("grib" if path.suffix == ".grib" else "netcdf")


def test_a_repeated_name_gets_the_first_free_suffix():
    assert unused_name("t", ["T"]) == "t"
    assert unused_name("t", ["t", "t_2", "t_4"]) == "t_3"
    assert unused_name("t", ["T", "T_2"], any_case=True) == "t_3"
