"""A user's program, written against release 0.1.0. It runs in a folder with the stored files.

Each part returns its figures, and puts into `made` an example of each kind of object that it met.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxshed
from jaxshed import Event, Gauge, Grid, Model, Rain, Soil, Source, Total, Uncertainty, paper
from jaxshed.bmi import Bmi

MM_H = 1e-3 / 3600
TIMES = np.arange(0.0, 1201.0, 120.0)
SITES = [(4, 3)]
FLOWS = np.array([0.02, 0.07, 0.15, 0.16, 0.17])
"""What a flume read, from 6 to 14 min."""


def valley():
    rows, columns = np.indices((8, 6))
    grid = Grid(100 + 0.5 * abs(columns - 3) - 0.25 * rows, cell_size=16.0)
    return Model(grid, 0.05, Rain.constant(70 * MM_H, duration=840), Soil(4 * MM_H, 0.05, 0.125))


def quick():
    return {"solver": jaxshed.Cellular(2.0), "sites": SITES}


def outflow(model, **options):
    return jaxshed.simulate(model, TIMES, **{"sites": SITES} | options).series.discharge[:, 0]


def simulating(made):
    model = valley()
    flood = jaxshed.simulate(model, TIMES, sites=SITES)
    early = jaxshed.simulate(model, TIMES[:6], sites=SITES)
    late = jaxshed.simulate(model, TIMES[5:], sites=SITES, start=early.state)
    inflow = jaxshed.Inflow([(0, 3)], [0.0, 600.0], [[0.0], [0.1]])
    stage = jaxshed.Stage([(7, 3)], [0.0, 600.0], [[0.0], [0.05]])
    routing = jaxshed.DiffusiveRouting()
    bounded = Model(model.grid, 0.05, model.rain, model.soil, routing, 0.001, 0.002, inflow, stage)
    made.update(Model=model, Grid=model.grid, Rain=model.rain, Soil=model.soil, Inflow=inflow, Stage=stage)
    made.update(Solution=flood, Series=flood.series, Maps=flood.maps, WaterBalance=flood.balance)
    made.update(State=flood.state, DiffusiveRouting=model.routing, Implicit=jaxshed.Implicit())
    made.update(Cellular=jaxshed.Cellular(), Inertial=jaxshed.Inertial())
    balance = flood.balance
    return {
        "discharge": flood.series.discharge,
        "depth": flood.series.depth,
        "infiltration": flood.series.infiltration,
        "volume": flood.series.volume[-1],
        "last faces": flood.maps.discharge[-1, :, 4, 2],
        "greatest depth": flood.max_depth[:, 3],
        "balance": [balance.rain, balance.infiltrated, balance.outflow, balance.stored],
        "restarted at": early.state.time,
        "restarted": late.series.discharge,
        "cellular": outflow(model, **quick()),
        "inertial, with boundaries": outflow(bounded, solver=jaxshed.Inertial(2.0)),
    }


def changing_a_model(made):
    model = valley()
    grid, rain, tight = model.grid, model.rain, jnp.asarray(1 * MM_H)
    soil = Soil(conductivity=tight, suction=0.05, moisture_deficit=0.125)
    models = {
        "keywords": Model(grid=grid, manning=0.05, rain=rain, soil=soil),
        "impervious": Model(grid, 0.05, rain),
        "default soil": Model(grid, 0.05, rain, Soil()),
        "tree_at": eqx.tree_at(lambda m: m.soil.conductivity, model, tight),
        "tree_at, whole soil": eqx.tree_at(lambda m: (m.soil, m.manning), model, (soil, 2 * model.manning)),
        "replace": dataclasses.replace(model, soil=dataclasses.replace(model.soil, conductivity=tight)),
        "replace roughness": dataclasses.replace(model, manning=0.1, initial_infiltration=0.01),
        "with_parameters": model.with_parameters(suction=0.1, moisture_deficit=0.2, initial_depth=0.002),
        "mapped soil": eqx.tree_at(lambda m: m.soil, model, jax.tree.map(lambda x: 1.5 * x, model.soil)),
        "heavier": Model(grid, model.manning, Rain(rain.times, 1.25 * rain.rates), model.soil),
    }
    found = {name: outflow(changed) for name, changed in models.items()}
    return found | {
        name: getattr(model.soil, name) for name in ("conductivity", "suction", "moisture_deficit")
    }


def differentiating(made):
    model = valley()

    def volume(model):
        return jaxshed.simulate(model, TIMES, sites=SITES).series.volume[-1, 0]

    def peak(soil):
        return outflow(Model(model.grid, model.manning, model.rain, soil), **quick()).max()

    slope = eqx.filter_grad(volume)(model)
    soils = jax.vmap(lambda conductivity: Soil(conductivity, 0.05, 0.125))(MM_H * jnp.array([2.0, 8.0]))
    value, maps = jaxshed.sensitivity(model, TIMES, "peak", site=0, **quick())
    return {
        "manning": slope.manning,
        "conductivity": slope.soil.conductivity,
        "suction": slope.soil.suction,
        "moisture_deficit": slope.soil.moisture_deficit,
        "rain": slope.rain.rates,
        "peaks": jax.jit(jax.vmap(peak))(soils),
        "peak": value,
        **{f"map of {name}": maps[name].sum() for name in ("rain", "manning", "conductivity")},
    }


def propagating(made):
    model, found = valley(), {}
    errors = Uncertainty(0.2, Source(0.25), conductivity=0.3, correlations={("rain", "manning"): 0.2})
    for method in ("second-order", "first-order"):
        flood = jaxshed.propagate(model, errors, TIMES, method=method, level=0.9, **quick())
        found[f"{method} mean"] = flood.mean.series.discharge[:, 0]
        found[f"{method} std"] = flood.std.series.discharge[:, 0]
        found[f"{method} peak ± std"] = [flood.lower.peak[0], flood.upper.peak[0]]
    factor = jaxshed.Factor(manning=np.array([0.01]))
    by_factor = jaxshed.propagate(model, Uncertainty(factor=factor), TIMES, method="first-order", **quick())
    made.update(Estimate=flood, Outputs=flood.mean, Uncertainty=errors, Source=errors.sources["manning"])
    return found | {
        "share of rain in the std": flood.shares[next(k for k in flood.shares if "rain" in k)].peak[0],
        "exceedance, by the std": flood.discharge_exceedance(0.15)[0],
        "std by a factor": by_factor.std.series.discharge[:, 0],
        "interval": jaxshed.interval(2.0, 0.5, 0.9, "log-normal"),
    }


def learning(made):
    model, errors = valley(), Uncertainty(rain=0.2, manning=0.25)
    flume = Gauge(0, "discharge", TIMES[3:8], FLOWS, absolute=0.01, relative=0.1, name="flume")
    options = {"method": "first-order", "members": 10, "columns": None, "seed": 0, "level": 0.95}
    options |= {"interval": "auto", "model_error": 0.03, **quick()}
    learnt = jaxshed.condition(model, errors, TIMES, [flume], **options)

    silent = Gauge(0, "discharge", times=[], name="flume")
    forecaster = jaxshed.Forecaster(model, errors, TIMES, [silent], **options)
    forecaster.advance(840, Rain([0.0, 360.0, 840.0], [60 * MM_H, 75 * MM_H]))
    forecaster.observe("flume", TIMES[3:8], FLOWS)
    forecast = forecaster.forecast()

    placement = jaxshed.place(model, errors, TIMES, 1, measures="depth", until=600, **quick())
    made.update(Gauge=flume, Conditioned=learnt, GaugeCheck=learnt.gauges[0], Forecaster=forecaster)
    made.update(Placement=placement)
    return {
        "mean": learnt.mean.series.discharge[:, 0],
        "std": learnt.std.series.discharge[:, 0],
        "prior std": learnt.prior.std.peak,
        "factors": [learnt.factors["rain"], learnt.factors["manning"]],
        "forecast": forecast.mean.series.discharge[:, 0],
        "forecast std": forecast.std.series.discharge[:, 0],
        "present": forecaster.state.time,
        "placed std": placement.std,
    }


def calibrating(made):
    model, total = valley(), Total(0, 0.008, absolute=0.0005)
    event = Event(model, TIMES, [Gauge(0, "discharge", TIMES[3:8], FLOWS), total], **quick())
    fit = jaxshed.calibrate([event], Uncertainty(manning=0.5, conductivity=0.8))
    fitted, record = fit.parameters, fit.comparisons[0]
    errors = fitted.uncertainty(model, Uncertainty(rain=0.2))
    made.update(Event=event, Total=total, Fit=fit, Parameters=fitted, Term=fitted.terms[0], Comparison=record)
    return {
        **{term.name: value for term, value in zip(fitted.terms, fitted.values, strict=True)},
        "std of the logarithms": fitted.log_std,
        "interval, by the std": np.divide(fitted.interval(), fitted.prior),
        "fitted": record.fitted,
        "applied": outflow(fitted.apply(model), **quick()),
        "rain's error": errors.sources["rain"].cv,
    }


def running_cases(made):
    case = jaxshed.load_case("quick.toml", {"surface.manning": 0.06})
    jaxshed.save_results(jaxshed.run(case, progress=False), "mine/flood")
    results = jaxshed.load_results("mine/flood")
    left, right = Figure().subplots(1, 2)
    results.plot("bridge", "depth", ax=left, label="mine").legend()
    results.plot_map("depth_std", time=600, ax=right)

    validation = jaxshed.validate(case, 8)
    jaxshed.save_validation(validation, "mine/validation")
    sensitivity = jaxshed.case_sensitivity(case, of="peak", site="outlet")
    jaxshed.save_sensitivity(sensitivity, "mine/sensitivity")
    proposal = jaxshed.propose_gauges(case, 1, measures="depth", until="10 min")
    jaxshed.save_proposal(proposal, "mine/gauges")
    event = jaxshed.load_case("classes.toml", ["uncertainty.seed=1"])
    jaxshed.save_fit(jaxshed.calibrate_cases([event], by_class=True, iterations=50), [event], "mine/fit")
    calibrated = jaxshed.with_parameters(event, "mine/fit/parameters.toml")

    rain = pd.Series([20, 60, 0], pd.date_range("2024-07-31 14:00", periods=3, freq="10min"))
    tables = {
        "terrain": {"dem": case.bed, "cell_size": "16 m"},
        "surface": {"manning": np.full(case.bed.shape, 0.04)},
        "rain": {"file": rain, "unit": "mm/h", "stamp": "start"},
        "run": {"duration": "1 h"},
    }
    made.update(Case=case, Site=case.sites[0], Results=results, Validation=validation, Proposal=proposal)
    made.update(Ensemble=validation.ensemble, Sensitivity=sensitivity)
    flow = results.series.discharge.sel(site="outlet")
    return {
        "mean": flow.sel(statistic="mean").values,
        "std": flow.sel(statistic="std").values,
        "table": results.to_pandas().query("site == 'bridge' and variable == 'discharge'")["mean"],
        "tree": results.to_xarray()["fields"]["max_depth"].max().values,
        "peak": results.summary["sites"]["outlet"]["peak_m3s"]["mean"],
        "members": validation.ensemble.members.discharge.shape,
        "sampled map": validation.ensemble.statistics.std.max_depth.shape,
        "elasticity": sensitivity.elasticity("rain"),
        "proposed std": proposal.gauges["std_after"],
        "calibrated": calibrated.model.manning[0],
        "rain of arrays": jaxshed.load_case(tables).rain_total,
    }


def coupling(made):
    model = Bmi()
    model.initialize("quick.toml")
    model.update_until(600)
    cells = model.get_grid_size(0)
    model.set_value("atmosphere_water__rainfall_volume_flux", np.full(cells, 30 * MM_H))
    model.update()
    found = {
        "times": [model.get_start_time(), model.get_current_time(), model.get_end_time()],
        "step": model.get_time_step(),
        "shape": model.get_grid_shape(0, np.empty(2, int)),
        "spacing": model.get_grid_spacing(0, np.empty(2)),
    }
    for name in model.get_output_var_names():
        found[name] = model.get_value(name, np.empty(model.get_grid_size(model.get_var_grid(name))))[:6]
    model.finalize()
    return found


def the_paper(made):
    rows, columns = np.indices((2, 3))
    grid = Grid(abs(columns - 1) - 0.4 * rows, 20.0)
    model = Model(grid, 0.03, Rain.constant(2e-5, 600.0), Soil(4e-6, 0.0, 0.15), jaxshed.PaperRouting())
    dae = paper.DAE(model, paper.AppendixInfiltration())
    step = paper.BDFStep(dae, dae.consistent(), start=0.0, end=60.0)
    root = paper.solve_step(step)
    a, previous, b = linearised = paper.linearise(step, root.value)
    times = 60.0 * np.arange(1, 4)
    plan = paper.make_plan(model, times, jaxshed.Implicit(60.0), sites=[(1, 1)], map_times=None)
    errors, gauges = Uncertainty(rain=0.25, manning=0.2), [Gauge(1, "depth", times, absolute=5e-4)]
    solution, series, _, max_depth = paper.paper_variance(model, errors, plan, gauges)
    simulated, observed = 1.1 * FLOWS[::-1], FLOWS
    made.update(DAE=dae, AppendixInfiltration=dae.infiltration, BDFStep=step, Root=root, Plan=plan)
    made.update(Linearised=linearised, Structure=paper.check_structure(step, root.value), Operator=a)
    made.update(FullSystem=paper.FullSystem(), PaperRouting=model.routing)
    made.update(KlingGupta=paper.kge(simulated, observed))
    return {
        "depth": root.value[0],
        "jacobians": [abs(each.as_sparse()).sum() for each in (a, previous, b)],
        "measured": paper.measurement_matrix(grid, [("depth", 1, 1), ("south", 1, 1)]).nonzero()[1],
        "discharge": solution.series.discharge,
        "std": np.sqrt(series.depth),
        "std of the greatest depth": np.sqrt(max_depth),
        "scores": [score(simulated, observed) for score in (paper.nse, paper.rmse, paper.peak_error)],
        "kge": list(made["KlingGupta"]),
        "timing": paper.timing_error(simulated, observed, TIMES[3:8]),
    }


PARTS = {
    part.__name__: part
    for part in (
        simulating,
        changing_a_model,
        differentiating,
        propagating,
        learning,
        calibrating,
        running_cases,
        coupling,
        the_paper,
    )
}
