"""Run a built-in example, and leave its case file and inputs beside the results as a template."""

import argparse
from pathlib import Path

from jaxshed.cli import common
from jaxshed.cli.run import run_into

NAMES = ("creek", "v-catchment")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        nargs="?",
        default=NAMES[0],
        choices=NAMES,
        metavar="NAME",
        help=f"{' or '.join(NAMES)} (default: %(default)s)",
    )
    common.add_out(parser)


def execute(arguments: argparse.Namespace) -> None:
    with common.interruptible(), common.importing():
        from jaxshed.io.folder import check_folder
        from jaxshed.results.file_names import RESULT_FILES
        from jaxshed.workflows.demo import write_demo

    folder = arguments.out or Path("results", arguments.name)
    check_folder(folder, RESULT_FILES)
    path = write_demo(folder, arguments.name)
    run_into(folder, path, arguments.overrides)
    print(f"Case file, to copy for your own catchment: {path}")
