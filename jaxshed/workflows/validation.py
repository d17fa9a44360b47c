"""Score the propagated bands of a case against Monte Carlo."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import jax

from jaxshed.case.case import Case
from jaxshed.case.footprint import inputs_need, propagation_of
from jaxshed.case.limits import check_need
from jaxshed.case.settings import case_name
from jaxshed.errors import InputError
from jaxshed.results.summary import versions
from jaxshed.results.text import number, run_name, start_of, warning_lines
from jaxshed.runtime.need import Need
from jaxshed.runtime.progress import progress_bar
from jaxshed.runtime.timing import Timing, timed
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.uncertainty.propagate import propagate
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.validation import WET_DEPTH, Ensemble, compare, sample
from jaxshed.workflows.run import propagation_options

FORMAT_VERSION = 1
MOST_MEMBERS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Propagated bands beside an ensemble. `summary` is the content of validation.json."""

    summary: dict[str, Any]
    estimate: Estimate
    ensemble: Ensemble

    def overview(self) -> str:
        summary = self.summary
        title = f"{summary['name']}: {summary['method']} against {summary['members']:,} Monte Carlo members"
        lines = [
            f"  {label:<16}{f'{value} {unit}':<10}{note}" for label, value, unit, note in headlines(summary)
        ]
        return "\n".join([title, *lines])

    def __repr__(self) -> str:
        return "\n".join([self.overview(), *warning_lines(self.summary["warnings"])])


def validate(
    case: Case, members: int | None = None, *, progress: bool | Callable[[float], None] = True
) -> Validation:
    """Propagate a case's uncertainty by its own method, sample it, and compare. Gauges play no part.

    Args:
        case: What `load_case` returns.
        members: The size of the ensemble; by default `uncertainty.members`.
        progress: As for `run`.
    """
    members = _members(case, members)
    check_need(validation_need(case, members))
    end = float(case.times[-1])
    with jax.enable_x64(case.precision == "float64"):
        space = ErrorSpace(case.model, case.uncertainty, end)
        if case.method == "none" or not space.size:
            raise InputError(
                f"{case_name(case.path or {})}: uncertainty: there is no band to validate. Give a source a "
                'coefficient of variation, such as rain = 0.25, and a method other than "none".'
            )
        with progress_bar(progress, end, "Propagating") as advance, timed() as propagating:
            options = propagation_options(case, advance)
            del options["hazard"]
            estimate = jax.block_until_ready(propagate(case.model, case.uncertainty, case.times, **options))
        plan = make_plan(case.model, case.times, case.solver, case.cells, case.map_times)
        # Monte Carlo is not scored against its own members.
        seed = case.seed + (case.method == "monte-carlo")
        with progress_bar(progress, end, "Sampling") as advance, timed() as sampling:
            ensemble = sample(space, plan, members, seed, case.level, advance)
    return score(case, estimate, ensemble, seed, propagating, sampling)


def validation_need(case: Case, members: int | None) -> Need:
    """The memory of `jaxshed validate`. The series of every member are kept, and then stacked."""
    members = _members(case, members)
    with propagation_of(case) as propagation:
        bands, kept = (
            propagation.by(case.method, case.members),
            Need(members=members * propagation.sizes.series),
        )
        return inputs_need(case) + (bands.peak | bands.result + propagation.monte_carlo(members) + 2 * kept)


def _members(case: Case, members: int | None) -> int:
    members = case.members if members is None else members
    if not 2 <= members <= MOST_MEMBERS:
        raise InputError(f"members is {members}. Give from 2 to {MOST_MEMBERS:,}.")
    return members


def score(
    case: Case, estimate: Estimate, ensemble: Ensemble, seed: int, propagating: Timing, sampling: Timing
) -> Validation:
    """Compare an estimate with an ensemble that has been run."""
    measures, sampled = compare(estimate, ensemble, [site.name for site in case.sites]), ensemble.statistics
    warnings = [*case.warnings, *estimate.warnings, *sampled.warnings]
    if measures["coverage"] is None:
        warnings.append("No member has any outflow, so there is no coverage. Try a longer run.duration.")
    if measures["r2"] is None:
        warnings.append(
            f"Too few cells get deeper than {WET_DEPTH * 1e3:g} mm, or σ is the same in all of them, "
            "so there is no R²."
        )
    summary = {
        "format_version": FORMAT_VERSION,
        "name": run_name(case.path),
        "start": start_of(case),
        "duration_s": float(case.times[-1]),
        "method": estimate.method,
        "reason": estimate.reason,
        "level": case.level,
        "members": len(ensemble.members.discharge) + sampled.failed_members,
        "failed_members": sampled.failed_members,
        "seed": seed,
        "std_error": sampled.std_error,
        "cost_ratio": sampling.run_s / propagating.run_s,
        **measures,
        "timing": {"propagation": asdict(propagating), "monte_carlo": asdict(sampling)},
        "warnings": warnings,
        "versions": versions(),
    }
    return Validation(summary, estimate, ensemble)


def headlines(summary: dict[str, Any]) -> list[tuple[str, str, str, str]]:
    """The four main figures, each a label, a value, its unit and a note."""
    return [
        (
            "Coverage",
            shown(summary["coverage"], 100),
            "%",
            f"of members inside the {100 * summary['level']:g} % band",
        ),
        ("R²", shown(summary["r2"], digits=4), "", "of σ of the greatest depth, over wet cells"),
        ("Median σ ratio", shown(summary["median_std_ratio"]), "", "propagated over sampled"),
        ("Cost ratio", shown(summary["cost_ratio"]), "", "Monte Carlo over propagation"),
    ]


def shown(value: float | None, scale: float = 1, digits: int = 3) -> str:
    return "–" if value is None else number(scale * value, digits)
