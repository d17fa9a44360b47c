"""Writes the whole folder of a study: the data files and the page."""

import os
from pathlib import Path

from jaxshed.io.folder import publish, saving_somewhere
from jaxshed.report.study.page import study_page
from jaxshed.results.study.study import STUDY_DATA, Study, write_study_data
from jaxshed.workflows.study.kept import move_inside

PAGE = "study.html"
STUDY_FILES = (PAGE, *STUDY_DATA)


@saving_somewhere
def save_study(study: Study, folder: str | os.PathLike[str]) -> None:
    """Write the files of `jaxshed study`, as a whole set. They replace only files that jaxshed wrote.

    If `folder` cannot take them, they are saved in another, which the `InputError` names.
    """
    report = study_page(study)
    with publish(Path(folder), STUDY_FILES) as staging:
        write_study_data(study, staging)
        (staging / PAGE).write_text(report, encoding="utf-8", errors="replace")
    move_inside(Path(folder))
