"""Writes a whole results folder: the data files and the page."""

import os
from pathlib import Path

from jaxshed.io.folder import FolderError, publish, save_somewhere
from jaxshed.report.run.page import run_page
from jaxshed.results.file_names import REPORT, RESULT_FILES
from jaxshed.results.files import map_styles, own_styles, write_data_files
from jaxshed.results.results import Results
from jaxshed.workflows.checkpoints import clear_checkpoints, write_checkpoint


def save_results(results: Results, folder: str | os.PathLike[str]) -> None:
    """Write the files of `jaxshed run`, as a whole set. They replace only files that jaxshed wrote.

    If `folder` cannot take them, they are saved in another, which the `InputError` names.
    """
    report, styles = run_page(results), map_styles(results)

    def save(folder: Path) -> None:
        own = own_styles(folder, styles)
        with publish(folder, (*own, *RESULT_FILES)) as staging:
            for name in styles.keys() & own:
                (staging / name).write_text(styles[name], encoding="utf-8")
            write_data_files(results, staging)
            (staging / REPORT).write_text(report, encoding="utf-8", errors="replace")

    try:
        save_somewhere(save, Path(folder))
    except FolderError as error:
        # The next `--resume` of this folder must not miss the rain and readings that only this run has seen.
        if results.state and error.elsewhere:
            write_checkpoint(results.state, Path(folder))
        raise
    clear_checkpoints(Path(folder))
