"""Run each return period at each duration, and find the critical storms."""

import argparse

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
        help="also take finished storms from the study in DIR; those in the --out folder are always taken",
    )
    parser.set_defaults(supplied=["run.duration=1 s"])


def execute(arguments: argparse.Namespace) -> None:
    with common.interruptible(), common.importing():
        from jaxshed.case.sections.study import read_design
        from jaxshed.io.folder import check_folder
        from jaxshed.report.study.save import PAGE, STUDY_FILES, save_study
        from jaxshed.results.study.study import overview
        from jaxshed.workflows.study.run import study_of

    with common.interruptible():
        folder = common.out_folder(arguments, arguments.case)
        check_folder(folder, STUDY_FILES)
        design = read_design(arguments.case, arguments.overrides)
        case = common.load(
            arguments.case, [*arguments.overrides, *design.largest], arguments.parameters, quiet=True
        )
        common.warn(said := dict.fromkeys([*case.warnings, *design.warnings]))
        study = study_of(design, case, True, arguments.resume, folder)
    if not devices.leave():
        return
    save_study(study, folder)
    common.warn(warning for warning in study.summary["warnings"] if warning not in said)
    print(overview(study))
    print(f"Report: {folder / PAGE}")
