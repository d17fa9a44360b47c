"""Writes a whole results folder: the data files and the page."""

import os
from pathlib import Path

from jaxshed.io.folder import publish
from jaxshed.report.run.page import run_page
from jaxshed.results.files import DATA_FILES, write_data_files
from jaxshed.results.results import Results
from jaxshed.workflows.checkpoints import clear_checkpoints

REPORT = "report.html"
RESULT_FILES = (REPORT, *DATA_FILES)


def save_results(results: Results, folder: str | os.PathLike[str]) -> None:
    """Write the files of `jaxshed run`. They appear together, and replace only files that jaxshed wrote."""
    report = run_page(results)
    with publish(Path(folder), RESULT_FILES) as staging:
        write_data_files(results, staging)
        (staging / REPORT).write_text(report, encoding="utf-8", errors="replace")
    clear_checkpoints(Path(folder))
