"""From a case with a [study] to its floods of each return period."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import jax

from jaxshed.case.case import Case
from jaxshed.case.load import load_case
from jaxshed.case.sections.study import Design, followed_by, read_design
from jaxshed.case.settings import CaseSource, Overrides
from jaxshed.errors import InputError
from jaxshed.results.study.assembly import assemble_study
from jaxshed.results.study.study import Study
from jaxshed.runtime.progress import progress_bar
from jaxshed.runtime.sharding import unanimous
from jaxshed.runtime.timing import timed
from jaxshed.workflows.run import Folder, notice_precision
from jaxshed.workflows.study.kept import ground_digest, kept_storms, storm_key, storm_places
from jaxshed.workflows.study.storms import simulate_storms


def run_study(
    source: CaseSource,
    overrides: Overrides = (),
    *,
    parameters: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[float], None] = True,
    resume: Folder | None = None,
    checkpoint: Folder | None = None,
) -> Study:
    """Run every return period of a case's `[study]` at every duration, and find the critical storms.

    Args:
        source, overrides: As for `load_case`. The case needs no `rain.duration` or `run.duration`.
        parameters: A parameters.toml, as for `with_parameters`.
        progress: Whether to show a bar. Or a function to call, from any thread, with the seconds that have
            been simulated in all the storms together.
        resume: The folder of another study, whose storms are taken wherever they are this study's too.
        checkpoint: The folder that the results will be saved in. Each finished storm is kept there, and a
            later call runs only those that it lacks. Without it nothing is kept.
    """
    design = read_design(source, overrides)
    case = load_case(source, followed_by(overrides, design.largest))
    if parameters is not None:
        from jaxshed.workflows.fitted import with_parameters

        case = with_parameters(case, parameters)
    notice_precision(case)
    folders = (None if folder is None else Path(folder) for folder in (resume, checkpoint))
    return study_of(design, case, progress, *folders)


def study_of(
    design: Design,
    largest: Case,
    progress: bool | Callable[[float], None],
    resume: Path | None,
    out: Path | None,
) -> Study:
    """`largest` is the case of the design's last storm. Of several processes, only the first keeps storms."""
    _check_resume(resume, out)
    notices: list[str] = []
    cases = {storm: design.case_of(largest, storm, notices.append) for storm in design.storms}
    ground = ground_digest(largest)
    keys = {storm: storm_key(ground, case) for storm, case in cases.items()}
    own = out if jax.process_index() == 0 else None
    with kept_storms(keys, own, *filter(None, (out, resume))) as kept:
        found = dict(zip(cases, unanimous([kept.find(storm) for storm in cases]), strict=True))
        new = {storm: case for storm, case in cases.items() if not found[storm]}
        with (
            progress_bar(progress, sum(float(case.times[-1]) for case in new.values())) as advance,
            timed() as timing,
            closing(simulate_storms(new, len(design.return_periods), advance)) as storms,
        ):
            for storm, results in storms:
                kept.put(storm, results)
        study = assemble_study(largest, design, kept.get, notices)
    study.summary["timing"] = asdict(timing)
    for entry, storm in zip(study.summary["storms"], design.storms, strict=True):
        entry["reused"] = found[storm]
    return study


def _check_resume(resume: Path | None, out: Path | None) -> None:
    is_own = resume is None or (out is not None and out.resolve() == resume.resolve())
    if resume and not is_own and not any(place.is_dir() for place in storm_places(resume)):
        raise InputError(
            f"{resume} holds no storms of a study. Give --resume the --out folder of an earlier one."
        )
