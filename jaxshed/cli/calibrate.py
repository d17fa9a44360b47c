"""Fit the parameters that one or more observed events share, with their error bars."""

from __future__ import annotations

import argparse
import glob
import itertools
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from jaxshed.cli import common
from jaxshed.cli.memory import state_memory
from jaxshed.errors import InputError

if TYPE_CHECKING:
    from jaxshed.inference.calibration.fit import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cases", nargs="+", type=Path, metavar="CASE", help="a case file for each event")
    common.add_out(parser)
    parser.add_argument(
        "--loss",
        choices=("least-squares", "nse", "kge"),
        default="least-squares",
        help="default: %(default)s",
    )
    parser.add_argument(
        "--optimiser",
        choices=("auto", "gauss-newton", "lbfgs", "adam"),
        default="auto",
        help="default: gauss-newton for few parameters, else lbfgs",
    )
    parser.add_argument(
        "--starts", type=int, default=1, metavar="N", help="first guesses to try (default: 1)"
    )
    parser.add_argument(
        "--iterations",
        type=int,
        default=200,
        metavar="N",
        help="the most for each start (default: %(default)s)",
    )
    parser.add_argument(
        "--folds",
        type=int,
        metavar="N",
        help="also predict each of N groups of storms from a fit to the others, and score the bands",
    )
    parser.add_argument(
        "--basin-wide",
        action="store_true",
        help="fit one factor for a parameter, not one for each of its classes",
    )


def execute(arguments: argparse.Namespace) -> None:
    from tqdm import tqdm

    from jaxshed.io.folder import FolderError, check_folder, withdraw
    from jaxshed.report.calibration_page import fit_overview
    from jaxshed.report.save_fit import FIT_FILES, FIT_REPORT, PARAMETERS_FILE, save_fit
    from jaxshed.runtime.progress import progress_bar
    from jaxshed.workflows.calibration import calibrate_cases, calibration_need, case_warnings

    paths = _expanded(arguments.cases)
    folder = common.out_folder(arguments, paths[0])
    interim = _interim(folder, folder / PARAMETERS_FILE)
    check_folder(folder, FIT_FILES)
    check_folder(interim, FIT_FILES)
    cases = [common.load(path, arguments.overrides, quiet=True) for path in paths]
    common.warn(case_warnings(cases))
    state_memory(calibration_need(cases, not arguments.basin_wide, arguments.optimiser, arguments.loss))
    with progress_bar(True, len(cases), "Running the events") as advance:
        done = itertools.cycle(range(1, len(cases) + 1))

        def keep(fit: Fit) -> None:
            nonlocal interim
            try:
                # The fit is finished before its folds begin, and they may take far longer.
                save_fit(fit, cases, interim)
            except FolderError as error:
                if not error.elsewhere:
                    raise
                interim = error.elsewhere
                common.warn([f"{error} The fit goes on."])
            if advance and fit.status != "unfinished":
                tqdm.write(
                    f"The fit is saved. Fitting again for each of {arguments.folds} folds", file=sys.stderr
                )
            elif advance:
                place = f"start {len(fit.history)}, iteration {len(fit.history[-1]) - 1}"
                tqdm.write(f"{place}: loss {fit.history[-1][-1]:.2f}", file=sys.stderr)

        fit = calibrate_cases(
            cases,
            by_class=not arguments.basin_wide,
            **{
                name: getattr(arguments, name)
                for name in ("loss", "optimiser", "starts", "iterations", "folds")
            },
            progress=keep,
            tick=lambda: advance and advance(next(done)),
        )
    folder = interim if fit.status == "unfinished" else folder
    try:
        summary = save_fit(fit, cases, folder)
    except FolderError as error:
        if error.elsewhere and folder != interim:
            withdraw(interim, FIT_FILES)
        raise
    if folder != interim:
        withdraw(interim, FIT_FILES)
    common.warn(fit.warnings)
    print(fit_overview(summary))
    print(f"Parameters: {folder / PARAMETERS_FILE}\nReport: {folder / FIT_REPORT}")
    if fit.status == "unfinished":
        raise KeyboardInterrupt


def _interim(folder: Path, earlier: Path) -> Path:
    """Where the best parameters so far go. They must not replace those of a fit that was finished."""
    from jaxshed.results.parameters_file import read_parameters

    try:
        return folder if read_parameters(earlier)[2] == "unfinished" else folder / "unfinished"
    except InputError:
        return folder


def _expanded(patterns: list[Path]) -> list[Path]:
    """Expand wildcards, which Windows' shells leave to the program, and refuse an event given twice."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        matches = [] if pattern.exists() else sorted(map(Path, glob.glob(str(pattern))))
        for path in matches or [pattern]:
            if paths.setdefault(path.resolve(), path) is not path:
                raise InputError(f"{path} is given twice, and would count twice. Give each event once.")
    return list(paths.values())
