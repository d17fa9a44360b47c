"""Simulate a case, propagate its uncertainty, learn from its gauges, and write the results."""

from __future__ import annotations

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxshed.cli import common, devices
from jaxshed.errors import InputError

if TYPE_CHECKING:
    from jaxshed.case.case import Case


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_case(parser)
    common.add_out(parser)
    common.add_parameters(parser)
    devices.add_split(parser)
    parser.add_argument(
        "--resume",
        type=common.user_path,
        metavar="DIR",
        help="go on from the results or the checkpoint in DIR, with any new rain, readings and duration",
    )


def execute(arguments: argparse.Namespace) -> None:
    run_into(
        common.out_folder(arguments, arguments.case),
        arguments.case,
        arguments.overrides,
        arguments.parameters,
        arguments.resume,
    )


def run_into(
    folder: Path,
    path: Path,
    overrides: Sequence[str],
    parameters: Path | None = None,
    resume: Path | None = None,
) -> None:
    with common.interruptible(), common.importing():
        from jaxshed.io.folder import check_folder
        from jaxshed.numerics.stepping import advance
        from jaxshed.results.file_names import REPORT, RESULT_FILES
        from jaxshed.results.text import overview
        from jaxshed.runtime.overlap import meanwhile
        from jaxshed.workflows.records import late_record
        from jaxshed.workflows.run import run

    with common.interruptible():
        check_folder(folder, RESULT_FILES)
        case = _load(path, overrides, parameters, resume)
        # Whether a record that begins late lacks anything shows only once the state is read.
        common.warn(said := [text for text in case.warnings if not (resume and late_record(text))])
        with meanwhile(_prepare_writers, after=advance):
            results = run(case, resume=resume, checkpoint=folder if devices.is_writer() else None)
    if not devices.leave():
        return
    from jaxshed.report.run.save import save_results

    save_results(results, folder)
    common.warn(warning for warning in results.summary["warnings"] if warning not in said)
    print(overview(results.summary))
    print(f"Report: {folder / REPORT}")


def _prepare_writers() -> None:
    from jaxshed.report.page import load_templates

    for name in ("jaxshed.results.hazard_maps", "jaxshed.report.run.save", "netCDF4"):
        importlib.import_module(name)
    load_templates()


def _load(path: Path, overrides: Sequence[str], parameters: Path | None, resume: Path | None) -> Case:
    """A case that sets no start takes that of the continuous run that it goes on from."""
    from jaxshed.case.settings import read_settings
    from jaxshed.workflows.resume import saved_origin
    from jaxshed.workflows.reuse import origin_of

    def load(*more: str) -> Case:
        return common.load(path, [*overrides, *more], parameters, resume, quiet=True)

    # A pipe can be read only once.
    if not (resume and path.is_file() and (origin := saved_origin(resume))):
        return load()
    try:
        has_start = read_settings(path, overrides, lambda _: None).values["run"]["start"] is not None
        return load() if has_start else load(f'run.start="{origin}"')
    except InputError:
        # Files may take their zone from the rain's header, which a start does not pass on.
        if origin_of(case := load()) == origin:
            return case
        raise
