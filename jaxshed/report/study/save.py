"""Writes the whole folder of a study: the data files and the page."""

import os
from pathlib import Path

from jaxshed.io.folder import publish, saving_somewhere
from jaxshed.report.study.page import study_page
from jaxshed.results.study.files import STUDY_DATA, own_study_styles, study_styles, write_study_data
from jaxshed.results.study.study import Study
from jaxshed.workflows.study.kept import move_inside

PAGE = "study.html"
STUDY_FILES = (PAGE, *STUDY_DATA)


@saving_somewhere
def save_study(study: Study, folder: str | os.PathLike[str]) -> None:
    """Write the files of `jaxshed study`, as a whole set. They replace only files that jaxshed wrote.

    If `folder` cannot take them, they are saved in another, which the `InputError` names.
    """
    report, styles = study_page(study), study_styles(study)
    own = own_study_styles(Path(folder), styles)
    with publish(Path(folder), (*own, *STUDY_FILES)) as staging:
        for name in styles.keys() & own:
            (staging / name).write_text(styles[name], encoding="utf-8")
        write_study_data(study, staging)
        (staging / PAGE).write_text(report, encoding="utf-8", errors="replace")
    move_inside(Path(folder))
