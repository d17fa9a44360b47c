"""Simulate a case, propagate its uncertainty, learn from its gauges, and write the results."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jaxshed.cli import common, devices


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
        from jaxshed.report.run.save import REPORT, RESULT_FILES, save_results
        from jaxshed.results.text import overview
        from jaxshed.workflows.run import run

    with common.interruptible():
        check_folder(folder, RESULT_FILES)
        case = common.load(path, overrides, parameters, resume)
        results = run(case, resume=resume, checkpoint=folder if devices.is_writer() else None)
    if not devices.leave():
        return
    save_results(results, folder)
    common.warn(warning for warning in results.summary["warnings"] if warning not in case.warnings)
    print(overview(results.summary))
    print(f"Report: {folder / REPORT}")
