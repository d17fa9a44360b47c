"""The commands whose outputs are held. They run in a folder with the stored files."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from released.harness import read_json

HALFWAY = 600
FITS = ("classes", "coarse", "field")
OUTPUTS = {
    "plain": "run plain.toml --device cpu",
    "bands": "run bands.toml",
    "gauges": "run gauges.toml",
    "validate": "validate quick.toml --members 8",
    "calibrate": "calibrate classes.toml",
    "calibrate-field": "calibrate field.toml --iterations 1",
    "place": "place quick.toml --count 2",
    "place-options": "place quick.toml --count 1 --for bridge --measures discharge --until '10 min' "
    "--allowed allowed.asc",
    "sensitivity": "sensitivity quick.toml",
    "sensitivity-options": "sensitivity classes.toml --of volume --for bridge "
    "--parameters fit-classes/parameters.toml",
}
WITH_FITS = {
    f"with-{fit}": f"run {fit}.toml --parameters fit-{fit}/parameters.toml --set site.outlet.readings= "
    "--set site.outlet.measures= --set site.outlet.noise= --set site.outlet.runoff="
    for fit in FITS
}


def arguments(name):
    return [*shlex.split((OUTPUTS | WITH_FITS)[name]), "--out", f"out/{name}"]


def figures(folder):
    """The main numbers in the files that a command wrote."""
    folder, found = Path(folder), {}
    if (folder / "series.csv").exists():
        table = pd.read_csv(folder / "series.csv")
        for (site, variable), rows in table.groupby(["site", "variable"]):
            found |= {f"{site} {variable} {name}": rows[name] for name in ("nominal", "mean", "std")}
        outlet = read_json(folder / "summary.json")["sites"]["outlet"]
        for name in ("peak_m3s", "volume_m3"):
            found |= {f"{name} {statistic}": outlet[name][statistic] for statistic in ("mean", "std")}
    if (folder / "gauges.csv").exists():
        table = pd.read_csv(folder / "gauges.csv")
        found |= {name: table[name] for name in ("std_before", "std_after")}
    if (folder / "validation.json").exists():
        found["members"] = read_json(folder / "validation.json")["members"]
    for pattern in ("max_depth*.tif", "sensitivity_*.tif"):
        for path in sorted(folder.glob(pattern)):
            with rasterio.open(path) as raster:
                found[f"sum of {path.name}"] = np.abs(raster.read(1, masked=True)).sum()
    return found
