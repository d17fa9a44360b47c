"""The manual's page on the case file, from the table of keys.

To rewrite it: python -m jaxshed.case.manual > docs/case-file.md
"""

import json

from jaxshed.case.keys import GROUPS, Key
from jaxshed.case.limits import LIMITS
from jaxshed.case.settings import describe_range
from jaxshed.io.units import DIMENSIONS

_INLINE = {
    "field": "A parameter that varies over the grid",
    "source": "A source of uncertainty",
    "correlation": "A correlation",
    "noise": "The noise of a gauge",
    "series": "A series",
    "shapes": "A layer of shapes",
    "curve": "An intensity-duration formula",
}
_KINDS = {
    "point": "`[x, y]`",
    "line": "`[[x, y], [x, y], …]`, or a path",
    "moment": "date or time",
    "name": "path or name",
    "flag": "`true` or `false`",
    "same": "as the key itself",
}
_OPENING = """\
<!-- Written by `python -m jaxshed.case.manual`. Edit jaxshed/case/keys.py instead. -->
# The case file

A case is a TOML file. Paths are relative to it, and a value with a dimension is text with its unit.
[Inputs](inputs.md) describes the files that it names. The smallest case is:

```toml
[terrain]
dem = "dem.tif"

[surface]
manning = 0.035

[rain]
rate = "30 mm/h"
duration = "36 min"

[run]
duration = "90 min"
```

Any key can be set on the command line: `--set run.duration="2 h"`, `--set site.flume.until="40 min"`,
`--set inflow.1.discharge="2 m3/s"`. An empty value, as in `--set soil=`, removes the key.
"""


def case_file_page() -> str:
    parts = [
        _OPENING,
        _table(["Dimension", "Units, among others"], [[k, v[1]] for k, v in DIMENSIONS.items()]),
    ]
    for key in GROUPS["case"]:
        title = f"[[{key.name}]]" if key.many else f"[{key.name}]"
        parts += [f"## `{title}`\n", f"{key.description}\n", _keys(key.table)]
    parts.append("## Inline tables\n")
    for group, title in _INLINE.items():
        parts += [f"### {title}\n", _keys(group)]
    parts += ["## Limits\n", "A job past a limit, or past the free memory, is refused before it starts.\n"]
    return "\n".join([*parts, _table(["Of", "At most"], [[k, f"{v:,}"] for k, v in LIMITS.items()])])


def _keys(group: str) -> str:
    rows = [[f"`{key.name}`", _values(key), _default(key), key.description] for key in GROUPS[group]]
    return _table(["Key", "Value", "Default", "Meaning"], rows)


def _values(key: Key) -> str:
    forms = [] if key.kind in ("word", "table") else [_KINDS.get(key.kind, key.kind)]
    if key.range:
        forms[0] += f", {describe_range(key)}"
    forms += [", ".join(f'`"{word}"`' for word in key.words)] if key.words else []
    if key.table:
        forms.append(f"[{key.table}](#{_INLINE[key.table].lower().replace(' ', '-')})")
    return ("list of " if key.many else "") + "; or ".join(forms)


def _default(key: Key) -> str:
    return (
        "required"
        if key.required
        else ""
        if key.default in (None, [], {})
        else f"`{json.dumps(key.default)}`"
    )


def _table(headers: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [headers, ["---"] * len(headers), *rows])


if __name__ == "__main__":
    print(case_file_page(), end="")
