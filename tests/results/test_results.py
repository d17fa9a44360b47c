import io
import sys
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from small_run import MARKUP, PLAIN, small_case, small_results

from jaxshed.errors import InputError
from jaxshed.results.text import number, percent
from jaxshed.runtime.progress import progress_bar
from jaxshed.workflows.run import run


def test_a_series_is_drawn_on_the_given_axes_and_names_are_not_mathtext():
    results, figure = small_results(), Figure()
    ax = figure.subplots()
    assert results.plot(MARKUP, "depth", ax=ax, color="red") is ax
    depth = results.series["depth"].sel(site=MARKUP)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), depth.sel(statistic="mean"))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == depth.sel(statistic="upper").max()
    assert ax.get_ylabel() == "Water depth [m]"
    ax.legend()
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("variable", "at"), [("depth_std", {"time": 600}), ("max_depth_share", {"source": "manning"})]
)
def test_a_map_is_drawn_in_its_coordinates(variable, at):
    results, figure = small_results(), Figure()
    image = results.plot_map(variable, ax=figure.subplots(), **at).images[-1]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), results.fields[variable].sel(at))
    assert image.get_extent() == [500_000, 500_160, 3_999_880, 4_000_000]
    figure.savefig(io.BytesIO())


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(InputError, match="Choose from: outlet"):
        small_results().plot("outlets")
    with pytest.raises(InputError, match="Choose from: rain, manning"):
        small_results().plot_map("max_depth_share", source="wind")


def test_results_print_as_a_few_lines():
    results = small_results()
    assert len(repr(results).splitlines()) == 6 + len(results.summary["warnings"])
    assert number(results.summary["sites"]["outlet"]["peak_m3s"]["mean"]) + " m³/s" in repr(results)


def test_numbers_for_people():
    assert [number(x) for x in (0, 0.9996, 12345.6, -0.01234, 3e-7)] == [
        "0",
        "1.00",
        "12,300",
        "-0.0123",
        "3.0e-07",
    ]
    assert [percent(x) for x in (0, 0.002, 0.5, 0.998, 1)] == ["0 %", "< 1 %", "50 %", "> 99 %", "100 %"]


def test_float32_gets_a_notice_only_by_accident():
    with jax.enable_x64(False):
        accident = small_case("uncertainty.method=none")
    with pytest.warns(UserWarning, match="float32") as notices:
        results = run(accident)
    assert [notice.category for notice in notices].count(UserWarning) == 1
    assert results.summary["precision"] == "float32"
    with warnings.catch_warnings(action="error", category=UserWarning):
        chosen = run(small_case(*PLAIN))
    assert chosen.series.equals(results.series)


def test_progress_shows_in_a_notebook_and_not_in_a_pipe(monkeypatch, capsys):
    with progress_bar(True, 10) as advance:
        assert advance is None
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    with progress_bar(True, 10) as advance:
        advance(5)
    assert "Simulating" in capsys.readouterr().err
