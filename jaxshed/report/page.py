"""The frame of a self-contained page, and its plain components.

Every component returns `Markup`. Any other text that reaches a template is escaped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup


@dataclass(frozen=True)
class Section:
    """A heading over components. A plain string among them is a paragraph. Without any it is left out."""

    title: str
    parts: Sequence[str]


def page(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """One HTML document that loads nothing from outside itself."""
    assets = files("jaxshed.report") / "templates"
    style, script = (Markup((assets / name).read_text("utf-8")) for name in ("page.css", "page.js"))
    return str(render("page", title=title, subtitle=subtitle, sections=sections, style=style, script=script))


def cards(figures: Sequence[tuple[str, str, str, str]]) -> Markup:
    """Headline figures, each a label, a value, its unit and a note."""
    return render("cards", figures=figures)


def notices(warnings: Sequence[str]) -> Markup:
    return render("notices", warnings=warnings)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], *, numeric: bool = True) -> Markup:
    """A table whose first column names the row."""
    return render("table", header=header, rows=rows, numeric=numeric)


def grid(parts: Sequence[str]) -> Markup:
    """Components side by side, as far as the screen allows."""
    return Markup('<div class="grid">{}</div>').format(Markup().join(parts))


def columns(parts: Sequence[str]) -> Markup:
    """Components of uneven height that flow down one column and into the next."""
    return Markup('<div class="columns">{}</div>').format(Markup().join(parts))


def folded(title: str, part: str, *, is_open: bool) -> Markup:
    """A component that may be long, under a title that opens and closes it."""
    return Markup("<details{}><summary>{}</summary>{}</details>").format(" open" * is_open, title, part)


def render(template: str, **values: Any) -> Markup:
    return Markup(_environment().get_template(f"{template}.html").render(values))


def load_templates() -> None:
    """Compile now what `render` would compile on first use."""
    for name in _environment().list_templates(["html"]):
        _environment().get_template(name)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxshed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
