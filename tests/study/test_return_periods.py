import pytest

from jaxshed.case.sections.rain.design_storm import read_storm
from jaxshed.case.sections.study import Storm, read_design
from jaxshed.case.settings import read_settings
from jaxshed.errors import InputError

ROWS = "30,10,20,30\n60,15,30,45\n120,20,40,60\n"
FORMULA = {"a": "600 mm/h", "b": "0 min", "c": 1, "m": 0.5}
POISSON = 0.393469


def tables(tmp_path, curve=FORMULA, rain=(), study=(), **more):
    if isinstance(curve, str):
        (tmp_path / "idf.csv").write_text(curve, encoding="utf-8")
        curve = tmp_path / "idf.csv"
    return {
        "terrain": {"dem": "unread.tif"},
        "surface": {"manning": 0.03},
        "rain": {"storm": "huff-1", "curve": curve, **dict(rain)},
        "study": {
            "return_periods": [100, 2],
            "durations": ["1 h", "30 min"],
            "recession": "1 h",
            **dict(study),
        },
        **more,
    }


def single_total(source):
    rain = read_settings(source, {"run.duration": "2 h", "rain.duration": "1 h"}, print).values["rain"]
    edges, rates = read_storm(rain, print)
    return rates.mean() * edges[-1]


@pytest.mark.parametrize(
    ("header", "chance"),
    [
        ("duration [min],2,10,100", 0.5),
        ("duration [min],2 yr,10 yr,100 yr", 0.5),
        ("duration [min],2-year [mm],10-year [mm],100-year [mm]", 0.5),
        ("duration [min],T2,T10,T100", 0.5),
        ("duration [min],T=2 (years),T=10 (years),T=100 (years)", 0.5),
        ("duration [min],HN_002A,HN_010A,HN_100A", 0.5),
        ("duration [min],1 in 2,1 in 10,1 in 100", 0.5),
        ("by duration in min for AEP:,'1/2,'1/10,'1/100", 0.5),
        ("by duration in min for ARI (years):,2,10,100", POISSON),
        ("Duration in min,50%#,10% AEP,1%", 0.5),
        ("Duration in min,0.5EY,10%,1 in 100", POISSON),
        ("Annual exceedance probability (%)\nduration [min],50,10,1", 0.5),
        ("Annual exceedance probability\nduration [min],0.5,0.1,0.01", 0.5),
    ],
)
def test_headers_name_their_return_periods(tmp_path, header, chance):
    source = tables(tmp_path, f"Rainfall depth (mm)\n{header}\n{ROWS}")
    design = read_design(source, ())
    assert design.storms == [Storm(2, 1800), Storm(2, 3600), Storm(100, 1800), Storm(100, 3600)]
    assert list(design.depths.values()) == pytest.approx([0.010, 0.015, 0.030, 0.045])
    assert design.probabilities[0] == pytest.approx(chance, 1e-5)
    source["rain"]["return_period"] = 10
    assert single_total(source) == pytest.approx(0.030)


def test_an_australian_table_is_read_by_its_probabilities(tmp_path):
    text = (
        "IFD Design Rainfall Depth (mm)\nIssued:,1 May 2024\n\n,,Annual Exceedance Probability (AEP)\n"
        "Duration,Duration in min,63.2%,50%,0.5EY,1%,1 in 2000\n"
        "30 min,30,8,9,10,30,50\n1 hour,60,11,12,13,40,70\n"
    )
    design = read_design(
        tables(tmp_path, text, study={"return_periods": [1, 2, 2000], "durations": "1 h"}), ()
    )
    assert list(design.depths.values()) == pytest.approx([0.011, 0.012, 0.070])
    assert design.probabilities == pytest.approx((0.632, 0.5, 0.0005), 1e-3)


def test_the_study_replaces_the_one_storm_that_a_case_names(tmp_path):
    source = tables(tmp_path, FORMULA | {"return_period": 25}, {"duration": "5 h"}, run={"duration": "9 h"})
    design = read_design(source, ["run.duration=2 h"])
    assert design.depths[Storm(100, 3600)] == pytest.approx(0.1)
    assert design.warnings == ("run.duration has no effect on a study, whose storms come from [study].",)
    assert single_total(source) == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"curve": FORMULA | {"m": 0}}, "does not depend on the return period"),
        (
            {"curve": f"duration [min],2 yr,10 yr,50 yr\n{ROWS}"},
            "no column for 100 years. Choose from 2, 10, 50",
        ),
        ({"curve": f"duration [min],2 yr,100 yr,T100\n{ROWS}"}, "several columns for 100 years"),
        ({"curve": f"duration [min],100,10,2\n{ROWS}"}, "If the headers are annual probabilities"),
        ({"curve": f"AEP\nduration [min],50,2,1\n{ROWS}"}, "may be in per cent or in years"),
        ({"curve": "duration [min],depth [mm]\n30,10\n60,15\n"}, "names no return period"),
        ({"curve": "Rain (mm)\nT [years],2,100\n2,10,20\n100,15,30\n"}, "is not a unit of time"),
        ({"curve": "Rain (mm)\nduration [min],2,100\n10,5,9\n30,10,20\n"}, "ends at 30 min"),
        ({"rain": {"depth": "50 mm"}}, "rain.depth gives the same rain"),
        ({"rain": {"file": "rain.csv"}}, "rain.file gives the same rain"),
        ({"rain": {"storm": "nrcs-ii"}}, "lasts 24 h"),
        (
            {"rain": {"storm": "alternating-block", "block": "20 min"}},
            "30 min is not a whole number of blocks",
        ),
        ({"study": {"recession": None}}, "study.recession is missing"),
        ({"study": {"durations": ["1 h", "60 min"]}}, "has 60 min twice"),
        (
            {"site": [{"name": "outlet", "measures": "depth", "readings": "a.csv"}]},
            'site "outlet" is a gauge',
        ),
        ({"run": {"warm_up": "1 h"}}, "run.warm_up"),
    ],
)
def test_what_cannot_work_is_refused_by_name(tmp_path, changes, named):
    with pytest.raises(InputError, match=named):
        read_design(tables(tmp_path, **changes), ())


@pytest.mark.parametrize(
    ("curve", "rain", "named"),
    [
        (FORMULA | {"return_period": 25}, {}, "that of rain.curve is 25"),
        (FORMULA, {"depth": "5 mm"}, "each set the storm's total"),
        (f"Rain (mm)\nduration [min],2,10,100\n{ROWS}", {"column": "100"}, "name different columns"),
    ],
)
def test_a_single_run_has_one_return_period(tmp_path, curve, rain, named):
    with pytest.raises(InputError, match=named):
        single_total(tables(tmp_path, curve, rain | {"return_period": 10}))


def test_atlas_14(shared):
    study = {"return_periods": [1, 100], "durations": ["2 h"], "recession": "1 h"}
    design = read_design(shared / "inputs/atlas14/case.toml", {"study": study})
    assert list(design.depths.values()) == pytest.approx([1.8 * 0.0254, 3.6 * 0.0254])
