"""parameters.toml: fitted values, their covariance, and the ground to which they belong."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxshed.errors import InputError
from jaxshed.inference.calibration.parameters import Parameters
from jaxshed.inference.calibration.patterns import Layout, Term
from jaxshed.io.switch import whole_set
from jaxshed.io.text import naming, read_text, suggest
from jaxshed.io.units import parse_quantity, unit_size
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.results.ground import KINDS, Ground
from jaxshed.results.model_error_table import model_error_table, read_model_error
from jaxshed.uncertainty.sources import Source

FORMAT_VERSION = 1
_HEADER = """\
# Fitted by jaxshed. Use with: jaxshed run CASE --parameters THIS_FILE
# Each `value` replaces the case's own; with `relative`, the case's own is scaled as `prior` is to `value`.
# `covariance` is that of the logarithms of the values, in their order. For a parameter with an upper bound,
# such as moisture_deficit, it is that of the logarithm of value / (bound − value).
# `lower` and `upper` bound the 95 % interval, and are not read back.
# `model_error` is how far the model misses storms that it was not fitted to. Runs add it to their bands.

"""


def in_unit(name: str, value: float) -> float:
    """An SI value in the unit in which people read the parameter."""
    unit, dimension = PARAMETERS[name].unit, PARAMETERS[name].dimension
    return float(value / unit_size(unit, dimension) if unit else value)


def parameters_text(parameters: Parameters, ground: Ground, about: Mapping[str, Any]) -> str:
    """The file's content. `about` is for people, and only its `status` is read back."""
    entries = []
    rows = zip(parameters.terms, parameters.values, parameters.prior, *parameters.interval(), strict=True)
    for term, *values in rows:
        entry: dict[str, Any] = {"name": term.name, "class": term.code, "knot": term.knot}
        for key, value in zip(("value", "prior", "lower", "upper"), values, strict=True):
            text, unit = (
                f"{in_unit(term.name, value):.{8 if key in ('value', 'prior') else 4}g}",
                PARAMETERS[term.name].unit,
            )
            entry[key] = f"{text} {unit}" if unit else float(text)
        entry["relative"] = term.name in parameters.relative or None
        entries.append({key: value for key, value in entry.items() if value is not None})
    fields = {
        name: {"knots": parameters.layout.lattices[name], "fine_cv": fine.cv, "fine_length_m": fine.length}
        for name, fine in parameters.unresolved.items()
    }
    about = {**about, **({"poor_fit": parameters.poor_fit} if parameters.poor_fit else {})}
    blocks = [tomli_w.dumps({"format_version": FORMAT_VERSION, "fit": about})]
    blocks += [f"[[parameter]]\n{tomli_w.dumps(entry)}" for entry in entries]
    matrix = "".join(f"    {row},\n" for row in parameters.covariance.tolist())
    blocks.append(f"[errors]\ncovariance = [\n{matrix}]\n")
    if parameters.model_error is not None:
        blocks.append(tomli_w.dumps({"model_error": model_error_table(parameters.model_error)}))
    blocks.append(tomli_w.dumps({"ground": ground._asdict()} | ({"field": fields} if fields else {})))
    return _HEADER + "\n".join(blocks)


def read_parameters(path: Path) -> tuple[Parameters, Ground, str]:
    """The parameters, their ground, and the status of the fit."""
    text = read_text(whole_set(path.parent)(path.name))
    with naming(path):
        try:
            content = tomllib.loads(text)
            if (found := content["format_version"]) > FORMAT_VERSION:
                raise InputError(f"has format version {found}. Upgrade jaxshed to read it.")
            ground = _ground(content["ground"])
            return _parameters(content), ground, str(content["fit"]["status"])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"cannot be read as fitted parameters ({cause}). Give the parameters.toml that "
                "`jaxshed calibrate` wrote."
            ) from None


def _ground(table: Mapping[str, Any]) -> Ground:
    centre, heights = (np.array(table[k], float).reshape(n) for k, n in (("centre", 2), ("heights", 4)))
    cells, kind = int(table["cells"]), table.get("kind", "")
    if kind not in ("", *KINDS):
        raise ValueError(f"ground.kind is none of {', '.join(KINDS)}")
    pixels = int(table["pixels"]) if kind == "subgrid" else cells
    return Ground(cells, float(table["area_m2"]), centre.tolist(), heights.tolist(), kind, pixels)


def _parameters(content: Mapping[str, Any]) -> Parameters:
    fields, entries = content.get("field", {}), content["parameter"]
    lattices = {name: _pair(field["knots"]) for name, field in fields.items()}
    terms, values = [], []
    for number, entry in enumerate(entries, 1):
        with naming(f"parameter {number}"):
            if (name := entry["name"]) not in PARAMETERS:
                raise InputError(f'"{name}" is not a parameter. {suggest(name, PARAMETERS)}')
            code = int(entry["class"]) if "class" in entry else None
            terms.append(Term(name, code, _pair(entry["knot"]) if name in lattices else None))
            values.append(
                [parse_quantity(entry[key], PARAMETERS[name].dimension) for key in ("prior", "value")]
            )
            if not 0 < min(values[-1]) <= max(values[-1]) <= (bound := PARAMETERS[name].bound):
                most = f" of at most {bound:g}" if np.isfinite(bound) else ""
                raise InputError(f"{name} is out of range. Give a positive value{most}.")
            if name in lattices:
                np.ravel_multi_index(_pair(entry["knot"]), lattices[name])
    covariance = np.array(content["errors"]["covariance"], float).reshape(len(terms), len(terms))
    sound = np.isfinite(covariance).all() and np.allclose(covariance, covariance.T)
    if len(set(terms)) < len(terms) or not terms:
        raise ValueError("it must list each parameter once")
    if not sound or np.linalg.eigvalsh(covariance)[0] < -1e-9 * np.abs(covariance).max():
        raise ValueError("errors.covariance is not a covariance")
    prior, fitted = np.transpose(values)
    relative = frozenset(entry["name"] for entry in entries if entry.get("relative"))
    unresolved = {name: Source(float(f["fine_cv"]), float(f["fine_length_m"])) for name, f in fields.items()}
    learnt: dict[str, Any] = {
        "model_error": read_model_error(content["model_error"]) if "model_error" in content else None,
        "poor_fit": str(content["fit"].get("poor_fit", "")),
    }
    layout = Layout(tuple(terms), lattices)
    return Parameters(layout, prior, fitted, covariance, relative, unresolved, **learnt)


def _pair(values: Any) -> tuple[int, int]:
    first, second = map(int, values)
    return first, second
