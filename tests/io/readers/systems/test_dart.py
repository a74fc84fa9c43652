import warnings

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.errors import GeodaWarning, InputError
from geoda.io.observations import describe_observations
from tests.io.readers.systems.files import DAY, obs_seq, record


@pytest.fixture
def opened(tmp_path):
    def open_text(text, **keywords):
        (tmp_path / "sequence").write_bytes(text if isinstance(text, bytes) else text.encode())
        return geoda.open_observations(tmp_path / "sequence", variable="t", **keywords)

    return open_text


def test_a_record_becomes_degrees_a_date_and_a_standard_deviation(opened):
    found = opened(obs_seq([record(lon=350.0, lat=-33.5, variance=6.25)])).isel(obs=0)
    numbers = [found[name].item() for name in ("value", "error", "longitude", "latitude", "pressure")]
    assert numbers == pytest.approx([280.0, 2.5, 350.0, -33.5, 85000.0])
    assert found["time"] == np.datetime64("2019-12-01T01:00")
    assert (found["value"].units, found["pressure"].units) == ("K", "Pa")


def test_value_picks_a_type_from_the_files_own_table(opened):
    text = obs_seq([record(), record([7.0], kind=12), record([8.0], kind=12)])
    winds = opened(text, value="radiosonde_u_wind_component")
    assert winds["value"].values.tolist() == [7.0, 8.0]
    assert (winds["value"].units, winds["value"].attrs["axes"]) == ("m s-1", "earth")
    for value in (None, "LAND_SFC_ALTIMETER"):
        with pytest.raises(InputError, match=r"value=, from RADIOSONDE_TEMPERATURE \(1\), RADIO\w+ \(2\)"):
            opened(text, value=value)


@pytest.mark.parametrize(
    ("name", "units", "vertical"),
    [
        ("FLOAT_TEMPERATURE", "degC", "depth"),
        ("FLOAT_SALINITY", None, "depth"),
        ("METAR_TEMPERATURE_2_METER", "K", "altitude"),
        ("LAND_SFC_ALTIMETER", "hPa", "altitude"),
        ("RADIOSONDE_RELATIVE_HUMIDITY", None, "altitude"),
        ("FERRYBOX_TEMPERATURE", "degC", "depth"),
        ("OI_SEA_SURFACE_TEMPERATURE", "degC", "depth"),
        ("HFRADAR_RADIAL_VELOCITY", None, "depth"),
    ],
)
def test_a_types_name_gives_units_and_the_meaning_of_height(opened, name, units, vertical):
    found = opened(obs_seq([record(z=30.0, code=3)], types={5: name}))
    assert found["value"].attrs.get("units") == units
    assert found[vertical].item() == 30.0


def test_the_other_types_tell_whether_a_bare_temperature_is_under_water(opened):
    records = [record(z=30.0, code=3), record(z=30.0, code=3, kind=6)]
    for other, vertical in (("SALINITY", "depth"), ("ACARS_TEMPERATURE", "altitude")):
        found = opened(obs_seq(records, types={5: "TEMPERATURE", 6: other}), value="TEMPERATURE")
        assert found[vertical].item() == 30
    with pytest.warns(GeodaWarning, match=r"rename\(altitude='depth'\)"):
        found = opened(obs_seq(records[:1], types={5: "TEMPERATURE"}), units="degC")
    assert found["altitude"].item() == 30
    sea = xr.Dataset(
        {"t": (("depth", "lat", "lon"), np.ones((2, 2, 2)) * [[[20]], [[10]]], {"units": "degC"})},
        {"depth": ("depth", [0.0, 100], {"units": "m", "positive": "down"}), "lat": [49, 51], "lon": [9, 11]},
    )
    assert geoda.observe(sea, found.rename(altitude="depth")).item() == pytest.approx(17)


def test_a_type_with_several_vertical_coordinates_opens_one_at_a_time(opened):
    text = obs_seq([record(z=3.0, code=code) for code in (-2, -1, 1, 2, 3, 4)])
    with pytest.raises(InputError, match=r"mixes vertical.*RADIOSONDE_TEMPERATURE:surface \(1\)"):
        opened(text)
    expected = {"undefined": {}, "surface": {"elevation": 3}, "level": {"level_index": 2}}
    for word, columns in (expected | {"pressure": {"pressure": 3}, "height": {"altitude": 3}}).items():
        found = opened(text, value=f"RADIOSONDE_TEMPERATURE:{word}")
        verticals = {"elevation", "level_index", "pressure", "altitude"} & set(found.variables)
        assert {name: found[name].item() for name in verticals} == columns
    with pytest.warns(GeodaWarning, match="assign a `pressure`"):
        assert opened(text, value=":scale_height")["scale_height"].item() == 3
    with pytest.raises(InputError, match="vertical code 9"):
        opened(obs_seq([record(code=9)]))


def test_quality_control(opened):
    final = opened(obs_seq([record(qc=(4, n)) for n in range(9)], qc=("QC", "DART quality control")))
    assert np.flatnonzero(final["good"]).tolist() == [0, 1, 2, 3]
    assert np.flatnonzero(final["good"] & final["use"]).tolist() == [0, 2]
    incoming = opened(obs_seq([record(qc=[n]) for n in (0, 3, 4, 15)]))
    assert incoming["good"].values.tolist() == [True, True, False, False]
    assert opened(obs_seq([record(qc=())], qc=()))["good"].all()


def test_copies_are_found_by_name(opened):
    names = ["truth", "prior ensemble member  1", "posterior ensemble member  1", "NCEP BUFR observation"]
    found = opened(obs_seq([record([1, 2, 3, 4, -888888.0])], copies=[*names, "prior ensemble member 2"]))
    assert (found["truth"].item(), found["value"].item()) == (1, 4)
    np.testing.assert_array_equal(found["prior_members"], [[2, np.nan]])
    assert "simulated" not in found


def test_extra_lines_are_skipped_and_external_values_kept(opened):
    external = "external_FO 4 1\n 1.0 2.0 3.0\n 4.0"
    found = opened(obs_seq([record(extra=external), record()]))
    np.testing.assert_array_equal(found["prior_members"], [[1, 2, 3, 4], [np.nan] * 4])
    with pytest.warns(GeodaWarning, match="1 records .* DART's own forward operator"):
        found = opened(
            obs_seq([record(extra="platform\nloc3d\n 1.0 0.5 30.0 3\ndir3d\n24 524\n7"), record()])
        )
    assert found["error"].values.tolist() == [2, 2]
    assert found["time"][0] == found["time"][1]
    with pytest.warns(GeodaWarning, match="2 records"):
        found = opened(obs_seq([record(extra=f"visir 1\n{external}"), record(extra=f"{external}\nvisir 1")]))
    assert found["prior_members"].values.tolist() == [[1, 2, 3, 4]] * 2


def test_fortran_spellings(opened):
    words = ["2.5D+02", "0.25d3", "2.5E+002", "250.", "+.25Q3", "2.5-100"]
    text = obs_seq([record([word], variance="4.0D0") for word in words])
    found = opened(text.replace("-1          -1\nobdef", "2*-1\nobdef").replace("  2\nkind", ",  2\nkind"))
    assert found["value"].values.tolist() == [250] * 5 + [2.5e-100]


def test_links_give_the_order(opened):
    records = [record([n]) for n in (1, 2, 3)]
    assert opened(obs_seq(records, order=[2, 3, 1]))["value"].values.tolist() == [2, 3, 1]
    with pytest.warns(GeodaWarning, match="linked list .first at OBS 2"):
        found = opened(obs_seq(records, order=[3, 1]))
    assert found["value"][found["good"]].values.tolist() == [3, 1]
    circular = obs_seq(records).replace("1           3          -1", "1           1          -1")
    with pytest.warns(GeodaWarning, match="links .* broken"):
        assert opened(circular)["good"].sum() == 3


@pytest.mark.parametrize(
    "fault",
    [
        {"copies": [-888888.0]},
        {"copies": ["*********"]},
        {"variance": -888888.0},
        {"variance": 0.0},
        {"lat": 95.0},
        {"lon": 5000.0},
        {"z": -888888.0},
        {"days": 999999999999},
        {"qc": ["NaN"]},
    ],
)
def test_a_faulty_record_is_flagged_and_counted(opened, fault):
    with pytest.warns(GeodaWarning, match="good=False: 1 with .*first at OBS 2"):
        found = opened(obs_seq([record(lat=90.000002), record(**fault)]))
    assert found["good"].values.tolist() == [True, False]


def test_error_replaces_a_missing_variance(opened):
    text = obs_seq([record(variance=-888888.0)])
    assert opened(text, error=1.0)["good"].all()
    with pytest.raises(InputError, match="give error="):
        opened(text)


def test_a_model_without_a_calendar_has_no_time(opened):
    with pytest.warns(GeodaWarning, match="model_day"):
        found = opened(obs_seq([record(days=2, seconds=43200)]))
    assert found["model_day"].item() == 2.5
    assert "time" not in found
    assert found["good"].all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (obs_seq([record(kind=-17)]), "identity observations"),
        (obs_seq([record()]).replace("loc3d", "loc1d"), "loc1d, which is no place on the sphere"),
        (obs_seq([record(kind=99)]), "type 99, which the file's table"),
        (obs_seq([record([], qc=())], copies=(), qc=()), "perfect_model_obs"),
        (obs_seq([record([1, 2])]), "should have 2 copies and QC values, and has 3"),
        (obs_seq([record()]) * 2, "declares 1 records, and it has 2"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0\x14\0\0\0", "obs_sequence_tool"),
        (b"\0\0\0\0\0\0\0\x0cobs_sequence\0\0\0\0", "obs_sequence_tool"),
    ],
    ids=range(8),
)
def test_refusals(opened, text, message):
    with pytest.raises(InputError, match=f"sequence: .*{message}"):
        opened(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\n\n"])
def test_as_editors_save_it(opened, encoding, newline):
    text = obs_seq([record(), record([281.0])])
    saved = text.replace("obs_type_", "obs_kind_").replace("\n", newline).encode(encoding)
    xr.testing.assert_identical(opened(saved), opened(text))


def outcome(opened, text):
    """The set, unless it was refused or came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", GeodaWarning)
        try:
            found = opened(text)
        except InputError:
            return None
    return None if caught else found


SAMPLE = obs_seq(
    [record([280.5 + n], variance=6.25, extra="external_FO 2 1\n 1.5 2.5" * n) for n in (0, 1, 1)]
)


def test_no_truncation_goes_unnoticed(opened):
    whole = opened(SAMPLE)
    for length in [*range(1, len(SAMPLE), 7), *range(len(SAMPLE) - 60, len(SAMPLE))]:
        found = outcome(opened, SAMPLE[:length])
        assert found is None or found.identical(whole), length


def test_lost_and_repeated_lines_change_nothing_in_silence(opened):
    whole, lines = opened(SAMPLE), SAMPLE.splitlines(keepends=True)
    for i in range(len(lines)):
        for mangled in (lines[:i] + lines[i + 1 :], lines[: i + 1] + lines[i:]):
            found = outcome(opened, "".join(mangled))
            assert found is None or found.identical(whole), lines[i]


def test_mangled_bytes_lose_no_record(opened):
    random = np.random.default_rng(5)
    junk = [
        b"",
        b"\0",
        b"\xff",
        b"\n",
        b" ",
        b"*",
        b"-",
        b"e999",
        b"9" * 30,
        b"kind",
        b"OBS 1\n",
        b"nan",
        b",",
    ]
    for _ in range(400):
        at, width = random.integers(len(SAMPLE)), random.integers(4)
        mangled = SAMPLE.encode()[:at] + junk[random.integers(len(junk))] + SAMPLE.encode()[at + width :]
        found = outcome(opened, mangled)
        assert found is None or found.sizes["obs"] == 3


def test_inspect_lists_types_with_counts(tmp_path):
    (tmp_path / "a").write_text(obs_seq([record(), record(), record(code=3), record(kind=31, code=-1)]))
    assert describe_observations(tmp_path / "a").splitlines()[1:] == [
        "4 records",
        "value: LAND_SFC_ALTIMETER, 1 (hPa, vertical: surface)",
        "value: RADIOSONDE_TEMPERATURE:pressure, 2 (K, vertical: pressure)",
        "value: RADIOSONDE_TEMPERATURE:height, 1 (K, vertical: height)",
        "needs: variable=, value=",
    ]


def test_files_are_joined(tmp_path):
    for n in (0, 1):
        (tmp_path / f"obs_seq.{n}").write_text(
            obs_seq([record(days=DAY + n, extra="external_FO 2 1\n1 2" * n)])
        )
    found = geoda.open_observations(tmp_path / "obs_seq.*", variable="t")
    assert found["time"].dt.day.values.tolist() == [1, 2]
    np.testing.assert_array_equal(found["prior_members"], [[np.nan, np.nan], [1, 2]])


def test_real_files(real_data):
    folder = real_data / "in_situ"
    quantities = ("TEMPERATURE", "U_WIND_COMPONENT", "V_WIND_COMPONENT")
    sets = [
        geoda.open_observations(folder / "obs_seq.final.1000", variable="x", value=f"{platform}_{quantity}")
        for platform in ("ACARS", "AIRCRAFT")
        for quantity in quantities
    ]
    assert [each.sizes["obs"] for each in sets] == [314, 313, 313, 20, 20, 20]
    assert sum(each["good"].sum() for each in sets) == 729
    assert sets[0]["prior_members"][0].mean() == pytest.approx(231.310652489197)  # the file's own mean
    external = geoda.open_observations(folder / "obs_seq.out.GSI.small", variable="ps")
    assert external["prior_members"].shape == (3, 60)
    assert external["error"][0] == pytest.approx(11151.907444**0.5)
    with pytest.raises(InputError, match="obs_sequence_tool"):
        geoda.open_observations(folder / "obs_seq.final.binary.small", variable="t")
