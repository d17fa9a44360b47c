"""Programs are lowered for CUDA, which needs no GPU. They are not compiled or run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from basins import SHAPE, SITES, TIMES, rough_bed, rough_model

from jaxshed.solvers import packing
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.linear.tangent import carry_factor, linearise
from jaxshed.uncertainty.sources import Uncertainty
from jaxshed.uncertainty.space import ErrorSpace

MODEL = rough_model()
PLAN = make_plan(MODEL, TIMES, None, SITES, None)
SPACE = ErrorSpace(MODEL, Uncertainty(rain=0.2, manning=0.2, conductivity=0.3), TIMES[-1])
TIES_TO_HOST = re.compile(r"callback|lapack|stablehlo\.(?:infeed|outfeed|send|recv)")


def forward(z):
    return PLAN.run(SPACE.linear(z)).series.discharge.sum()


def covariance(z):
    return carry_factor(*linearise(SPACE.linear, z, jnp.eye(len(z))), PLAN).factor


def lowered(function, platform="cuda"):
    return jax.jit(function).trace(jnp.zeros(SPACE.size)).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("function", [forward, jax.grad(forward), covariance], ids=["run", "grad", "columns"])
def test_the_loop_never_calls_the_host(function):
    text = lowered(function)
    assert "stablehlo.while" in text and not TIES_TO_HOST.findall(text)
    if function is covariance:
        # A GPU solves the columns as one block: the float32 Krylov loop carries three of each scalar.
        assert re.search(r"stablehlo\.while.*tensor<3xf32>", text)


def test_packed_cells_never_call_the_host(monkeypatch):
    monkeypatch.setattr(packing, "_FEWEST_CELLS", 0)
    rows, cols = np.indices(SHAPE)
    valley = rough_model(np.where(abs(rows - cols) < 2, rough_bed(), np.nan))
    assert packing.Packing.of(valley) is not None
    plan = make_plan(valley, TIMES, None, (), None)

    def outflow(z):
        return plan.run(valley.with_parameters(manning=0.04 + z[0])).series.discharge.sum()

    assert not TIES_TO_HOST.findall(lowered(jax.value_and_grad(outflow)))


def test_a_call_to_the_host_would_be_found():
    assert TIES_TO_HOST.findall(lowered(lambda z: jax.debug.callback(print, z), "cpu"))
