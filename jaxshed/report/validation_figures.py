"""The figures of a validation: members against the band, σ against σ, and densities."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxshed.report.charts import BLACK, BLUE, GREY, VERMILION
from jaxshed.results.plots import label_times
from jaxshed.results.timeline import Timeline
from jaxshed.uncertainty.validation import wet_spreads
from jaxshed.workflows.validation import Validation, shown

MOST_DRAWN = 200
MOST_POINTS = 20_000
MOST_DENSITIES = 4


def comparison(validation: Validation) -> Figure:
    """The outflow of the members with the band, beside propagated against sampled σ."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    draw_members(left, validation)
    draw_spreads(right, validation)
    return figure


def densities(validation: Validation) -> Figure:
    """At the first few sites, the members' depth when its mean is greatest, and the propagated normal."""
    names = list(validation.summary["sites"])[:MOST_DENSITIES]
    figure = Figure(figsize=(max(3.4 * len(names), 5), 3.2), layout="constrained")
    for site, ax in enumerate(figure.subplots(1, len(names), squeeze=False)[0]):
        draw_density(
            ax, validation, site, int(np.mean(validation.ensemble.members.depth, 0)[:, site].argmax())
        )
    return figure


def draw_members(ax: Axes, validation: Validation) -> None:
    estimate, summary = validation.estimate, validation.summary
    timeline = Timeline.of(summary)
    x = timeline.positions(estimate.nominal.times)
    members = np.asarray(validation.ensemble.members.discharge)[:MOST_DRAWN, :, 0]
    lower, mean, upper = (
        part.series.discharge[:, 0] for part in (estimate.lower, estimate.mean, estimate.upper)
    )
    ax.plot(x, members.T, color=GREY, alpha=0.25, linewidth=0.5)[0].set_label(f"{len(members)} members")
    label = f"{100 * summary['level']:g} % band, {summary['method']}"
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.25, zorder=3, label=label)
    ax.plot(x, mean, color=BLUE, zorder=4, label="Best estimate")
    label_times(ax, timeline)
    ax.set(ylabel="Outflow [m³/s]", title=f"Coverage {shown(summary['coverage'], 100)} %")
    ax.margins(x=0)
    ax.set_ylim(0, 1.3 * float(max(members.max(), upper.max())) or 1)
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def draw_spreads(ax: Axes, validation: Validation) -> None:
    propagated, sampled = (
        1e3 * part for part in wet_spreads(validation.estimate, validation.ensemble.statistics)
    )
    depth = validation.summary["max_depth"]
    title = f"R² {shown(depth['r2'], digits=4)}, median ratio {shown(depth['median_std_ratio'])}"
    ax.set(xlabel="Sampled σ of greatest depth [mm]", ylabel="Propagated σ [mm]", title=title)
    # A logarithmic axis has no place for a σ of nearly nothing, so such points lie on its lower edge.
    drawn = np.random.default_rng(0).permutation(len(sampled))[:MOST_POINTS]
    if not len(drawn):
        return
    floor = sampled.min() / 100
    ax.loglog(sampled[drawn], np.maximum(propagated[drawn], floor), ".", color=BLUE, markersize=2, alpha=0.4)
    ends = np.array([sampled.min(), sampled.max()])
    ax.plot(ends, ends, color=BLACK, linewidth=0.8, label="1 : 1")
    if (fit := depth["log_fit"])["slope"] is not None:
        line = 1e3 * 10 ** fit["intercept"] * (ends / 1e3) ** fit["slope"]
        ax.plot(ends, line, "--", color=VERMILION, linewidth=1, label=f"Fit, slope {fit['slope']:.2f}")
    ax.legend(frameon=False, loc="upper left")


def draw_density(ax: Axes, validation: Validation, site: int, time: int) -> None:
    estimate = validation.estimate
    members = 1e3 * np.asarray(validation.ensemble.members.depth)[:, time, site]
    mean, std = (1e3 * float(part.series.depth[time, site]) for part in (estimate.mean, estimate.std))
    span = (0, max(members.max(), mean + 3 * std, 1e-3))
    ax.hist(
        members,
        bins=25,
        range=span,
        density=True,
        color=GREY,
        alpha=0.4,
        label=f"Members, σ {shown(members.std(ddof=1))}",
    )
    if std > 0:
        scores = np.linspace(max(-4, -mean / std), 4, 200)
        normal = np.exp(-(scores**2) / 2) / (std * np.sqrt(2 * np.pi))
        ax.plot(mean + std * scores, normal, color=BLUE, label=f"Propagated, σ {shown(std)}")
    timeline, seconds = Timeline.of(validation.summary), float(np.asarray(estimate.nominal.times)[time])
    moment = timeline.moment(seconds) if timeline.is_long else f"{seconds / 60:.4g} min"
    ax.set_title(f"{list(validation.summary['sites'])[site]}, {moment}", parse_math=False)
    ax.set(xlabel="Depth [mm]", ylabel="Density [1/mm]")
    ax.margins(y=0.3)
    ax.legend(frameon=False, fontsize="small", loc="upper right")
