"""Rain in GRIB, in rasters that are timed by their names or bands, and in formats that are not read."""

import gzip

import h5py
import numpy as np
import pytest
import rasterio
from affine import Affine
from case.grids import DEPTHS, HOUR, SINCE, START, STARTS, TOTALS, assert_storm, grib, grib1, load, tiffs
from case.twins import TRANSFORM, UTM

from jaxshed.errors import InputError

DEPTH = {"unit": "mm", "kind": "depth"}
MADE = [start + minutes * HOUR / 60 for start, minutes in zip(STARTS, (67, 72, 64, 131), strict=True)]


def names(form):
    """`a` starts each hour and `b` ends it, `m` is when the file was made, and `n` counts from 1."""
    return [
        "radar/" + form.format(a=a, b=a + HOUR, m=m, n=n, o=START, lag=a + 7 * HOUR / 60) + ".tif"
        for n, (a, m) in enumerate(zip(STARTS, MADE, strict=True), 1)
    ]


@pytest.mark.parametrize(
    ("form", "stamp"),
    [
        ("rain_{a:%Y%m%d%H}_{b:%Y%m%d%H}", None),
        ("rain_{b:%Y%m%dT%H%M}_from_{a:%Y%m%dT%H%M}", "end"),
        ("{a:%Y-%m-%d_%H%M}_{a:%Y-%m-%d_%H}59", None),
        ("rain_{a:%Y%m%d_%H%M}-{b:%H%M}", None),
        ("rain_{a:%Y%m%d_%H}-{b:%H}", None),
        ("3B-HHR.3IMERG.{a:%Y%m%d-S%H}0000-E{a:%H}5959.0840.V07B", None),
        ("3B-HHR.3IMERG.{a:%Y%m%d-S%H}3000-E{a:%H}5959.0840.V07B.1hr", None),
        ("{m:%Y%m%d%H%M%S}_rain_{a:%Y%m%d%H%M}", "start"),
        ("{lag:%Y%m%d%H%M}_rain_{a:%Y%m%d%H%M}", "start"),
        ("{m:%Y%m%d%H}{n}0_rain_{a:%Y%m%d%H}", "start"),
        ("rain_{a:%Y%m%d_%H%M}_1000m_{a:%Y%m%d_%H}z", "start"),
        ("created{b:%Y%m%d%H}_{a:%Y%m%d%H}", "start"),
        ("20240915_rain_{a:%Y%m%d%H%M}", "start"),
        ("fc_{o:%Y%m%d%H}_{b:%Y%m%d%H}", "end"),
        ("fc_{o:%Y%m%d%H}_f{n:03}", "end"),
        ("fc_{o:%Y%m%d%H}_{n:02}h", "end"),
        ("{o:%Y%m%d}/gfs.t{o:%H}z.f{n:03}", "end"),
        ("20110203_20999999_{a:%Y%m%d.%H%M}", "start"),
        ("rain_{a:%Y.%m.%d.%H}_60min", "start"),
        ("flood [2020-01-01]/{a:%Y/%m/%d}/rain_{a:%Y%m%d%H}", "start"),
        ("{a:%Y/%m/%d/%H%M}", "start"),
        ("{a:%Y%m%d}/rain_{a:%H%M}", "start"),
        ("{a:%Y%m%d}_rain_{a:%H%M}", "start"),
        ("rain_{a:%Y%m%d%H}_10km", "start"),
        ("{a:%Y%m%d}_0500m_{a:%H%M}", "start"),
        ("{a:%Y%j.%H}", "start"),
        ("rain{a:%Y%j%H%M}", "start"),
        ("{a:%Y/%j/%H%M}", "start"),
    ],
)
def test_the_time_in_a_name(project, form, stamp):
    tiffs(project, names(form))
    assert_storm(load(project, "radar", stamp=stamp, **DEPTH))


def test_names_are_in_the_cases_zone_unless_they_say(project):
    run, utc = {"timezone": "+02:00"}, START.tz_localize("UTC")
    for form, start in (("a{a:%Y%m%dT%H%M}", utc - 2 * HOUR), ("b{a:%Y%m%dT%H%M}Z", utc)):
        tiffs(project, names(form))
        assert_storm(load(project, f"radar/{form[0]}*", run, stamp="start", **DEPTH), start=start)


@pytest.mark.parametrize(("zone", "hours"), [("JST", 9), ("+1000", 10), ("-0500", -5), ("_WEST", 2)])
def test_a_zone_in_the_names_counts(project, zone, hours):
    tiffs(project, names("{a:%Y%m%dT%H%M}" + zone))
    case = load(project, "radar", {"timezone": "+02:00"}, stamp="start", **DEPTH)
    assert_storm(case, start=START.tz_localize("UTC") - hours * HOUR, warning=None if hours == 2 else zone)


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_day_of_24_hours_is_that_day(project, stamp):
    tiffs(project, [f"radar/rain_2024070{day}_24h.tif" for day in range(1, 5)])
    case = load(project, "radar", {"duration": "4 d", "output_interval": "1 d"}, stamp=stamp, **DEPTH)
    assert_storm(case, start=START.replace(day=1, hour=0))


def test_a_folders_own_geotiffs_come_first(project):
    files = names("{a:%Y%m%d%H}")
    tiffs(project, [name.replace("/", "/earlier/") for name in files[:2]] + files[2:])
    assert_storm(load(project, "radar", stamp="start", **DEPTH))
    tiffs(project, files)
    assert_storm(load(project, "radar", stamp="start", **DEPTH), warning="2024073122.tif and 1 more")


def test_names_with_spans_or_one_start(project):
    tiffs(project, [f"design/storm_2010_{minutes}min.tif" for minutes in (120, 180, 240, 300)])
    assert_storm(load(project, "design", stamp="start", **DEPTH), start=None)
    tiffs(project, names("2024-07-31/rain_{n}h"))
    assert_storm(load(project, "radar", stamp="end", **DEPTH), start=None)
    tiffs(project, names("sum_{o:%Y%m%d%H}_{b:%Y%m%d%H}"), TOTALS)
    assert_storm(load(project, "radar/sum*", unit="mm", kind="cumulative"))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["2024073114_2024073117.tif", "2024073115_2024073118.tif"], "more than one date"),
        (["a_20240731.tif", "b_20240731.tif"], "b_20240731.tif repeats a time"),
        (["20240731/r_0001.tif", "20240731/r_0002.tif"], "each name must hold its time"),
        (["r_2024_001.tif", "r_2024_002.tif"], "each name must hold its time"),
        (["a.tif", "b.tif"], "each name must hold its time"),
    ],
)
def test_names_that_do_not_settle_the_time(project, files, message):
    tiffs(project, [f"radar/{name}" for name in files], [1.0, 2.0])
    with pytest.raises(InputError, match=message):
        load(project, "radar", stamp="start", **DEPTH)


def test_bands(project):
    def write(name, edit=None):
        layout = {"height": 3, "width": 2, "count": 4, "dtype": "float64", "crs": UTM}
        with rasterio.open(
            project.folder / name, "w", transform=TRANSFORM @ Affine.scale(5), **layout
        ) as file:
            file.write(np.tile(DEPTHS[:, None, None], (3, 2)))
            for band, start in enumerate(STARTS if edit else (), 1):
                edit(file, band, start)
        return name

    def describe(file, band, start):
        file.set_band_description(band, f"{start:%Y%m%dT%H}_total_precipitation")

    def tag(file, band, start):
        file.update_tags(band, **{"NETCDF_DIM_time": band - 1, "time#units": SINCE})

    for edit in (describe, tag):
        assert_storm(load(project, write("a.tif", edit), stamp="start", **DEPTH))
    assert_storm(load(project, write("2024073122.tif"), stamp="start", interval="1 h", **DEPTH))
    assert_storm(load(project, write("2024073122_2024080102.tif"), interval="1 h", **DEPTH))
    assert_storm(load(project, write("a.tif"), interval="1 h", **DEPTH), start=None)
    with pytest.raises(InputError, match="4 bands, and no time for each"):
        load(project, "a.tif", stamp="start", **DEPTH)


GRIBS = {
    "hours": lambda p, n: grib(p, DEPTHS[n], n + 1, 1),
    "totals": lambda p, n: grib(p, TOTALS[n], n + 1, n + 1),
    "both, with other fields": lambda p, n: (
        grib(p, 290, n + 1, category=0, number=0)
        + grib(p, 1, n + 1, number=7)
        + grib(p, TOTALS[n], n + 1, n + 1)
        + grib(p, DEPTHS[n], n + 1, 1)
    ),
    "an accumulated rate": lambda p, n: grib(p, TOTALS[n], n + 1, n + 1, number=52),
    "a mean rate": lambda p, n: grib(p, TOTALS[n] / (n + 1) / 3600, n + 1, n + 1, number=7, process=0),
    "MRMS": lambda p, n: grib(
        p, DEPTHS[n], 0, origin=STARTS[n] + HOUR, category=6, number=2, ids="CENTER=161"
    ),
}


@pytest.mark.parametrize("form", GRIBS)
def test_grib_states_all_that_is_needed(project, form):
    messages = [GRIBS[form](project, number) for number in range(4)]
    (project.folder / "all.grib2").write_bytes(b"".join(messages))
    assert_storm(load(project, "all.grib2"))
    for name, message in zip("dcba", messages, strict=True):
        (project.folder / f"{name}.grib2.gz").write_bytes(gzip.compress(message))
    assert_storm(load(project, "*.gz"))


def test_grib_1(project):
    messages = [grib1(depth, hour) + grib1(200, hour, 167) for hour, depth in enumerate(DEPTHS, 1)]
    (project.folder / "era5.grib").write_bytes(b"".join(messages))
    assert_storm(load(project, "era5.grib", kind="depth", stamp="end"))
    for keys, message in (
        ({"stamp": "start"}, '"start", but the GRIB total "TP"'),
        ({"variable": "2t", "unit": "mm"}, "no rain"),
        ({"variable": "rain"}, "Choose from: 2T, TP"),
    ):
        with pytest.raises(InputError, match=message):
            load(project, "era5.grib", kind="depth", **keys)


def test_grib_that_cannot_be_one_storm(project):
    members = [grib(project, 4, 1, 1, member=member) for member in (1, 2)]
    sliding = [
        grib(project, 4, 0, origin=START + n * HOUR / 30, category=6, number=2, ids="CENTER=161")
        for n in (0, 1)
    ]
    for messages, message in (
        (members, "repeats a time"),
        (sliding, "periods overlap"),
        ([members[0][:-40]], "GRIB that was cut short"),
    ):
        (project.folder / "a.grib2").write_bytes(b"".join(messages))
        with pytest.raises(InputError, match=message):
            load(project, "a.grib2")


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (b"RW311450100000724BY1620130VS 3SW", "RADOLAN.*wradlib"),
        (gzip.compress(b"\0\0\2\0\7\xe8\0\7\0\x1f", mtime=0), "NIMROD.*Iris"),
        (b"PK\3\4", "zip archive.*Unpack"),
        (b"", "is empty"),
        (b"<!DOCTYPE html>", "web page"),
    ],
)
def test_other_formats_are_refused_by_name(project, head, message):
    (project.folder / "radar.dat").write_bytes(head)
    with pytest.raises(InputError, match=message):
        load(project, "radar.dat")


def test_radar_hdf5_and_zarr_are_refused_by_name(project):
    for name, groups in (("ODIM", ["what", "where", "dataset1"]), ("KNMI", ["geographic", "image1"])):
        with h5py.File(project.folder / "a.h5", "w") as file:
            for group in groups:
                file.create_group(group)
        with pytest.raises(InputError, match=f"{name} HDF5.*save it as CF NetCDF"):
            load(project, "a.h5")
    (project.folder / "store").mkdir()
    project.text("store/zarr.json", "{}")
    with pytest.raises(InputError, match=r"Zarr.*to_netcdf"):
        load(project, "store")
