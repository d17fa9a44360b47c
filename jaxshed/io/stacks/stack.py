"""Opens the files of a grid through time as one stack of layers."""

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.rasters.cf.cube import NoSuchVariable, is_cube
from jaxshed.io.rasters.files import find_rasters
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.stacks.bands import band_layers
from jaxshed.io.stacks.cubes import cube_layers
from jaxshed.io.stacks.formats import refuse_known_format, refuse_zarr
from jaxshed.io.stacks.layers import ATTRIBUTES, BANDS, Layers, Stamps, stamps_of
from jaxshed.io.stacks.names import stamps_in_names
from jaxshed.io.stacks.variables import Sought
from jaxshed.io.text import Warn, naming

_FOLDERS = 4
"""As many as hold a year, a month, a day and an hour."""


@dataclass(eq=False)
class Stack:
    """The layers of all `files`, in their order. One file at most is open, until the stack is closed."""

    files: list[Layers]
    names: list[str]
    stamps: Stamps
    sought: Sought
    _open: Layers | None = None

    def __post_init__(self) -> None:
        self._firsts = np.cumsum([0, *(file.count for file in self.files)])

    def file(self, number: int) -> Layers:
        return self.files[self._place(number)[0]]

    def layer(self, number: int) -> Raster:
        file, within = self._place(number)
        if self._open is not self.files[file]:
            self.close()
            self._open = self.files[file]
        raster = self.files[file].layer(within)
        return replace(raster, unit=self.sought.unit(raster.unit))

    def label(self, number: int) -> str:
        file, within = self._place(number)
        if len(self.files) == 1:
            return f"layer {within + 1}"
        return f"layer {within + 1} of " * (self.files[file].count > 1) + self.names[file]

    def close(self) -> None:
        if self._open is not None:
            self._open.close()

    def _place(self, number: int) -> tuple[int, int]:
        file = int(np.searchsorted(self._firsts, number, "right")) - 1
        return file, int(number - self._firsts[file])


def open_stack(
    source: Any, sought: Sought, variable: str | None, interval: float | None, warn: Warn
) -> Stack:
    """From a file, folder, pattern or xarray object. Bands with no times are `interval` apart."""
    if not isinstance(source, Path):
        layers = cube_layers(source, variable, sought) if hasattr(source, "coords") else None
        if layers is None or layers.stamps is None:
            raise InputError("has no times. Give an xarray.DataArray with time, y and x.")
        return Stack([layers], [""], layers.stamps, sought)
    refuse_zarr(source)
    paths = find_rasters(source)
    tiffs = [path for path in paths if path.parent == source and ".tif" in path.name]
    if 1 < len(tiffs) < len(paths):
        # A folder's own GeoTIFFs may lie beside their sources, or above a folder of copies.
        with suppress(InputError):
            stack = _stack(paths, source, sought, variable, interval, warn)
            if np.unique(np.nan_to_num(stack.stamps.columns[:3]), axis=1).shape[1] == len(stack.stamps.time):
                return stack
        others = [path.relative_to(source) for path in sorted({*paths} - {*tiffs})]
        warn(f"Only the GeoTIFFs in the {sought.name}'s folder itself are used, and not {_some(others)}.")
        paths = tiffs
    return _stack(paths, source, sought, variable, interval, warn)


def _stack(
    paths: list[Path], source: Path, sought: Sought, variable: str | None, interval: float | None, warn: Warn
) -> Stack:
    opened: dict[Path, Layers] = {}
    for path in paths:
        with _naming(path, source):
            refuse_known_format(path)
            try:
                opened[path] = (cube_layers if is_cube(path) else band_layers)(path, variable, sought)
            except NoSuchVariable:
                # A forecast's first file has no totals, and one download may put other fields in other files.
                if not opened and path == paths[-1]:
                    raise
    if lacking := [path.name for path in paths if path not in opened]:
        warn(f'No {sought.name} is taken from {_some(lacking)}, where there is no "{variable}".')
    paths, files = list(opened), list(opened.values())
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = ["/".join(path.parts[-2:]) for path in paths]
    return Stack(
        files, names, _own_stamps(files, names) or _named_stamps(files, paths, interval, sought.name), sought
    )


def _some(names: list[Any]) -> str:
    return f"{names[0]}" + f" and {len(names) - 1:,} more" * (len(names) > 1)


def _naming(path: Path, source: Path) -> AbstractContextManager[None]:
    return nullcontext() if path == source else naming(path.name)


def _own_stamps(files: list[Layers], names: list[str]) -> Stamps | None:
    parts = [file.stamps for file in files if file.stamps is not None]
    if len(parts) < len(files):
        return None
    for part, name in zip(parts, names, strict=True):
        if (part.dated, part.calendar) != (parts[0].dated, parts[0].calendar):
            raise InputError(f"{name} counts time in another calendar than {names[0]}. Make them alike.")
    stamps = parts[0].with_columns(*np.hstack([part.columns for part in parts]))
    times = np.where(np.isnan(stamps.time), stamps.end, stamps.time)
    # Files that were split from one keep its attributes, and a bare time of 0 in each is no time.
    copied = len(parts) > 1 and len(np.unique(times)) == 1
    if copied and (stamps.source in (ATTRIBUTES, BANDS) or not stamps.dated):
        return None
    return stamps


def _named_stamps(files: list[Layers], paths: list[Path], interval: float | None, what: str) -> Stamps:
    stems = [Path(path.name.removesuffix(".gz")) for path in paths]
    names = [stem.stem if stem.suffix[1:2].isalpha() else stem.name for stem in stems]
    stamps = stamps_in_names(names, ["/".join(path.parent.parts[-_FOLDERS:]) for path in paths])
    counts = [file.count for file in files]
    if max(counts) > 1 and (interval is None or (stamps is None and len(files) > 1)):
        raise InputError(
            f"{paths[int(np.argmax(counts))].name} has {max(counts)} bands, and no time for each. Put the "
            f"times in the bands' descriptions; or give {what}.interval, with the first band's time in the "
            "name."
        )
    if stamps is None and len(files) == 1 and interval is not None:
        starts = interval * np.arange(counts[0])
        return stamps_of(BANDS, np.nan, starts, starts + interval, dated=False)
    if stamps is None:
        raise InputError(
            f'each name must hold its time, as in "{what}_20240731T1405.tif" or "{what}_15min.tif". '
            "Rename them."
        )
    if max(counts) == 1 or interval is None:
        return stamps
    later = interval * np.concatenate([np.arange(count) for count in counts])
    unknown = later * np.nan
    if np.isnan(stamps.time).any():
        if not np.allclose(stamps.end - stamps.start, interval * np.array(counts)):
            raise InputError(
                f"its bands, each of {what}.interval, do not fill the period in its name. Check both."
            )
        starts = np.repeat(stamps.start, counts) + later
        return stamps.with_columns(unknown, starts, starts + interval, unknown)
    return stamps.with_columns(np.repeat(stamps.time, counts) + later, unknown, unknown, unknown)
