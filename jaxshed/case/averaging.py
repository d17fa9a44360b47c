"""A case with sub-grid terrain, built again on averaged cells for the sake of work that was done on those."""

from dataclasses import replace

import jax

from jaxshed.case.case import Case
from jaxshed.case.load import build_case
from jaxshed.errors import InputError
from jaxshed.io.rasters.offline import offline
from jaxshed.io.text import naming

_OPTIONS = ("solver", "map_times", "method", "members", "seed", "level", "interval", "model_error",
            "depth_levels", "uncertainty", "fitted_error")  # fmt: skip
"""What a program may have replaced in a loaded case, and means the same on other cells."""
_BUILT = ("model", "sites", "times")


def asks_for_subgrid(case: Case) -> bool:
    """Whether the case says so itself, and does not only have it by default."""
    return bool(case.settings["terrain"].get("subgrid"))


def averaged(case: Case) -> Case:
    """The case as it would be loaded with `terrain.subgrid = false`."""
    if case._origin is None or any(getattr(case, n) is not getattr(case._origin[1], n) for n in _BUILT):
        raise InputError(
            "was made without sub-grid terrain. This case has it, and its model, sites or times were changed "
            'after it was loaded. Load it with {"terrain.subgrid": False}, and change it then.'
        )
    settings, loaded = case._origin
    values, written = (
        tables | {"terrain": tables["terrain"] | {"subgrid": False}}
        for tables in (settings.values, settings.written)
    )
    with naming(case.path or "case"), offline(), jax.enable_x64(case.precision == "float64"):
        flat = build_case(replace(settings, values=values, written=written), case.path, case.precision, [])
    return replace(
        flat, **{n: getattr(case, n) for n in _OPTIONS if getattr(case, n) is not getattr(loaded, n)}
    )


def as_loaded(before: Case, after: Case) -> Case:
    """`after`, whose new model and uncertainty the caller can make again from `averaged(after)`."""
    if before._origin is None:
        return after
    settings, loaded = before._origin
    if before.model is not loaded.model or before.uncertainty is not loaded.uncertainty:
        return after
    return replace(
        after, _origin=(settings, replace(loaded, model=after.model, uncertainty=after.uncertainty))
    )
