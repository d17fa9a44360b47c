"""Runs the samples of Markdown pages in the working directory, in one process so that they compile once.

A block with a title is saved as that file, and a Python block is executed. The lines of a console block are
run as commands. Later pages rely on what the first has left, so only their `jaxshed run` is run.
"""

import re
import shlex
import sys
from pathlib import Path

import jax

from jaxshed.cli.main import main

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def run_page(page, is_first):
    names = {"__name__": "__main__"}
    for language, title, text in BLOCK.findall(page.read_text("utf-8")):
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language != "text":
            assert language == "console", f"{page.name} has a {language} block that nothing runs"
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if not is_first and arguments[0] != "run":
                    continue
                assert program == "jaxshed" and main(arguments) == 0, line
            jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_x64", False)


if __name__ == "__main__":
    for number, page in enumerate(sys.argv[1:]):
        run_page(Path(page), is_first=number == 0)
