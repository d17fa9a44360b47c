import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import rasterio
from basins import SHAPE, SITES, TIMES, rough_model
from small_run import CASE, CRS, TRANSFORM, bed, write_case

from jaxshed.case.load import load_case
from jaxshed.cli.main import main
from jaxshed.inference.assimilation.condition import condition
from jaxshed.inference.placement.place import place
from jaxshed.io.writers import geotiff
from jaxshed.observations.gauge import Gauge
from jaxshed.solvers.cellular import Cellular
from jaxshed.uncertainty.sources import Source, Uncertainty
from jaxshed.workflows.run import run

FIELD = Uncertainty(rain=Source(0.3, 20.0))
QUICK = ["--set", "run.solver=cellular"]


def test_a_field_is_placed_for_and_conditioned_on_as_if_each_cell_had_a_column():
    """The target is the depth in one cell. With 16 columns for 42 errors, modes and probes stand in."""
    model, read, options = rough_model(), TIMES[1:4], {"solver": Cellular(), "sites": SITES}
    allowed = np.zeros(SHAPE, bool)
    allowed[SITES[0]] = allowed[0, 0] = True
    found = place(
        model, FIELD, TIMES, 1, target=lambda run: jnp.sum(run.max_depth[5, 2]), until=read[-1],
        allowed=allowed, columns=16, **options,
    )  # fmt: skip
    options |= {"method": "first-order"}
    planned = [Gauge(1, "depth", read)]
    exact, sampled = (condition(model, FIELD, TIMES, planned, columns=n, **options) for n in (48, 16))
    assert found.cells == list(SITES) and np.isfinite(found.worth).sum() == 2
    assert found.prior_std == pytest.approx(exact.prior.std.max_depth[5, 2], rel=1e-3)
    assert found.std[1] == pytest.approx(exact.std.max_depth[5, 2], rel=0.05)
    assert sampled.std.peak == pytest.approx(exact.std.peak, rel=0.05)
    readings = [Gauge(1, "depth", read, 1.2 * exact.mean.series.depth[1:4, 1], 1e-4, 0.02)]
    exact, sampled = (condition(model, FIELD, TIMES, readings, columns=n, **options) for n in (48, 16))
    assert exact.mean.peak[0] > 1.1 * exact.prior.mean.peak[0]
    assert sampled.mean.peak == pytest.approx(exact.mean.peak, rel=0.03)
    assert sampled.std.peak == pytest.approx(exact.std.peak, rel=0.15)


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxshed.cli.common._use_compilation_cache", lambda: None)
    return write_case(tmp_path)


def test_a_run_bears_out_what_place_promises(case, tmp_path):
    weir = 'measures = "depth"\nuntil = "5 min"\n'
    text = CASE.replace("thresholds", weir + "thresholds")
    case.write_text(text)
    (tmp_path / "north.tif").write_bytes(geotiff(np.indices(bed().shape)[0] < 9, TRANSFORM, CRS))
    options = ["--count", "2", "--until", "8 min", "--allowed", "north.tif", "--out", "out"]
    assert main(["place", str(case), *options, *QUICK]) == 0
    gauges, summary = pd.read_csv("out/gauges.csv"), json.loads((tmp_path / "out/placement.json").read_text())
    assert list(gauges) == ["name", "x", "y", "measures", "std_before", "std_after"]
    with rasterio.open("out/gauge_worth.tif") as raster:
        worth, first = raster.read(1, masked=True), raster.index(gauges.x[0], gauges.y[0])
    assert worth.mask[9:].all() and worth[first] == worth.max()
    assert worth[first] == pytest.approx(gauges.std_before[0] - gauges.std_after[0], rel=1e-4)
    lost = summary["std_m3s"][0] + summary["existing_worth_m3s"]["outlet"]
    assert lost == pytest.approx(summary["prior_std_m3s"]) and lost > summary["std_m3s"][0]
    site = '[[site]]\nname = "{0.name}"\nat = [{0.x}, {0.y}]\nmeasures = "depth"\nuntil = "8 min"\n'
    case.write_text(text[: text.index("[[site]]\nname = '")] + "".join(map(site.format, gauges.itertuples())))
    peak = run(load_case(case, QUICK[1:])).summary["sites"]["outlet"]["peak_m3s"]
    assert peak["std"] == pytest.approx(gauges.std_after[1], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "named"),
    [(["--count", "0"], "count"), (["--for", "outlte"], '"outlet"'), (["--until", "1 s"], "until")],
)
def test_bad_options_are_refused(case, options, named, capsys):
    assert main(["place", str(case), "--count", "1", *options]) == 2
    assert named in capsys.readouterr().err
