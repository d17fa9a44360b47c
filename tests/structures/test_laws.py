"""The laws of culverts and weirs, against HDS-5 and its equations worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxshed.physics.inlets import INLETS
from jaxshed.physics.structures.culverts import Culverts
from jaxshed.physics.structures.weirs import over_weir

BOX = {"inlet": "box-square-edge", "size": 2.134, "slope": 0.05, "length": 60.96, "manning": 0.012}
PIPE = {"inlet": "concrete-square-edge", "size": 1.0, "slope": 0.01, "length": 20.0, "manning": 0.013}


def barrels(inlet, size, slope, length, manning, count=1, blockage=0.0, links=1):
    def each(value):
        return jnp.full(links, value, float)

    return Culverts(
        names=(),
        ends=jnp.zeros((2, links), int),
        fall=each(slope * length),
        inverts=jnp.zeros((2, links)),
        inlet=jnp.full(links, list(INLETS).index(inlet)),
        **dict(zip(("width", "height", "count"), map(each, (size, size, count)), strict=True)),
        **dict(zip(("manning", "length", "blockage"), map(each, (manning, length, blockage)), strict=True)),
    )


@jax.jit
def flows(culverts, headwater, tailwater):
    levels = jnp.stack([headwater, tailwater]).reshape(2, -1)
    return culverts.discharge(levels, culverts.drop(levels))


def headwater(culverts, discharge, tailwater=0.0):
    return brentq(lambda head: float(flows(culverts, head, tailwater)[0]) - discharge, 0, 20)


@pytest.mark.parametrize(
    ("discharge", "by_equation", "by_nomograph"),
    [
        (11.327, 2.382, 2.48),
        (16.990, 3.480, 3.45),
        (19.822, 4.139, 4.23),
        (22.654, 4.900, 5.04),
        (24.069, 5.319, 5.33),
    ],
)
def test_a_box_follows_example_4_of_hds_5(discharge, by_equation, by_nomograph):
    found = headwater(barrels(**BOX), discharge, 0.945)
    assert found == pytest.approx(by_equation, abs=1e-3)
    assert found == pytest.approx(by_nomograph, rel=0.04)


def test_a_free_outlet_takes_the_mean_of_the_critical_depth_and_the_height():
    # In example 4, d_c = 1.863 and H = 1.346, so HW + S L = 3.344. A barrel 2.8 m less steep flows full.
    box, total = barrels(**BOX), 0.296 + 0.05 * 60.96
    speed = box.outlet_control(
        jnp.array([total - 0.248]), jnp.array([0.248]), jnp.array([total - 0.945]), False
    )
    assert float(speed[0] * box.open_area[0]) == pytest.approx(16.990, rel=1e-3)


def test_a_pipe_passes_from_inlet_to_outlet_control_as_it_drowns():
    assert headwater(barrels(**PIPE), 2.5) == pytest.approx(1.988, abs=1e-3)
    assert headwater(barrels(**PIPE), 2.5, 1.5) == pytest.approx(2.291, abs=1e-3)
    # Boyd's law for the same pipe is 2 % higher.
    assert 2.56 / float(flows(barrels(**PIPE), 1.988, 0.0)[0]) == pytest.approx(1.02, abs=0.005)


TABLE = [
    (1, 0.0098, 2, 0.0398, 0.67, 0.5),
    (1, 0.0018, 2, 0.0292, 0.74, 0.2),
    (1, 0.0045, 2, 0.0317, 0.69, 0.2),
    (1, 0.0078, 2, 0.0379, 0.69, 0.5),
    (1, 0.0210, 1.33, 0.0463, 0.75, 0.7),
    (1, 0.0340, 1.5, 0.0553, 0.54, 0.9),
    (1, 0.026, 1, 0.0347, 0.81, 0.4),
    (1, 0.061, 0.75, 0.0400, 0.80, 0.5),
    (1, 0.061, 0.75, 0.0423, 0.82, 0.7),
    (2, 0.495, 0.667, 0.0314, 0.82, 0.2),
]


@pytest.mark.parametrize(("inlet", "row"), list(zip(INLETS, TABLE, strict=True)))
def test_each_inlet_meets_its_three_equations(inlet, row):
    form, k, m, c, y, entrance = row
    is_box, slope = inlet.startswith("box"), 0.08
    culvert, area = barrels(inlet, 1.0, slope, 20.0, 0.013), 1.0 if is_box else np.pi / 4
    offset, (low, high) = (0.7 if "mitred" in inlet else -0.5) * slope, np.array([2.5, 6]) * area / 1.811
    depth = np.linspace(0.01, 0.99, 9999)
    angle = 2 * np.arccos(1 - 2 * depth)
    least_energy = np.min(depth + (low / (depth if is_box else (angle - np.sin(angle)) / 8)) ** 2 / 19.62)
    assert headwater(culvert, low) == pytest.approx(
        k * 2.5**m + (least_energy + offset) * (form == 1), abs=1e-3
    )
    assert headwater(culvert, high) == pytest.approx(c * 36 + y + offset, abs=1e-3)
    lost = (1 + entrance + 19.63 * 0.013**2 * 20 / 0.25**1.33) * (high / area) ** 2 / 19.62
    assert headwater(culvert, high, 5.0) == pytest.approx(5 + lost - slope * 20, abs=1e-3)


@pytest.mark.parametrize("slope", [0.0, 0.02, 0.4, -0.05])
def test_flow_rises_with_the_head_and_falls_with_the_tailwater_without_a_jump(slope):
    up, down = (part.ravel() for part in np.meshgrid(*[np.linspace(0, 3, 151)] * 2, indexing="ij"))
    for inlet in INLETS:
        culverts = barrels(inlet, 1.0, slope, 10.0, 0.02, links=len(up))
        flow, slopes = jax.jvp(lambda up: flows(culverts, up, down), (up,), (np.ones_like(up),))  # noqa: B023
        flow = np.reshape(flow, (151, 151))
        assert np.isfinite(slopes).all() and (slopes >= 0).all()
        assert (np.diff(flow, axis=0) >= 0).all() and (np.diff(flow, axis=1) <= 0).all()
        assert np.diff(flow, axis=0).max() < 0.5 and (flow[0] <= 0).all() and (flow[:, 0] >= 0).all()


def test_a_level_barrel_is_the_same_both_ways_and_drains_its_pond():
    level = barrels(**PIPE | {"slope": 0.0})
    assert flows(level, 1.7, 0.4) == -flows(level, 0.4, 1.7)
    assert flows(level, 0.8, 0.8) == 0
    # Critical flow with no loss would pass 0.0192 m³/s. HDS-5's outlet control alone would pass nothing.
    assert 0.005 < flows(level, 0.1, 0.0)[0] < 0.0192


def test_barrels_add_and_blockage_takes_its_share():
    one = flows(barrels(**PIPE), 1.5, 0.2)
    np.testing.assert_allclose(flows(barrels(**PIPE, count=3, blockage=0.25), 1.5, 0.2), 2.25 * one)


@pytest.mark.parametrize(
    ("coefficient", "length", "head", "drop", "discharge"),
    [
        (2.70 * 0.552, 60.96, 0.16, 1.0, 5.81),
        (2.92 * 0.552, 60.96, 0.45, 1.0, 29.66),
        (1.705, 10, 0.5, 0.5, 6.028),
        (1.705, 10, 0.5, 0.05, 5.546),
    ],
)
def test_a_weir_meets_the_check_values(coefficient, length, head, drop, discharge):
    assert over_weir(coefficient, length, head, drop) == pytest.approx(discharge, rel=1e-3)


def test_a_drowned_weir_follows_the_table_for_paved_roads_and_ends_at_zero():
    ratios = np.array([0.75, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99])
    factors = over_weir(1.0, 1.0, np.ones(9), 1 - ratios)
    np.testing.assert_allclose(factors[:6], [1, 1, 0.98, 0.92, 0.85, 0.8], atol=0.027)
    np.testing.assert_allclose(factors[6:], [0.7, 0.6, 0.5], atol=0.1)
    # The laws of SFINCS and of Villemonte, which is for sharp crests, pass less.
    assert over_weir(1.705, 10, 0.5, 0.05) > 4.457 > 2.875
    flow, slope = jax.value_and_grad(over_weir, 3)(1.705, 10.0, 0.5, 0.0)
    assert flow == 0 and 0 < slope < np.inf
