"""Case files for the observed storms, as their users would write them.

Data: Lucky Hills and Treynor, USDA-ARS; Ganspoel, Victor Jetten's LISEM course set; Huagrahuma, Buytaert et
al. (2005); Youwuzhen, Liang-Jun Zhu and others.
"""

import os
from pathlib import Path

import pandas as pd

LUCKY_HILLS = """
[terrain]
dem = '{data}/dem.tif'
cell_size = "5 m"
outlet = [589541, 3512372]
area = "3.68 ha"

[surface]
manning = 0.05

[soil]
texture = "sandy loam"
initial_saturation = 0.3

[rain]
file = '{data}/rain.csv'
kind = "cumulative"
reset = "daily"

[run]
start = "{date}"
duration = "24 h"

[uncertainty]
manning = 0.5
conductivity = 0.8
suction = 0.5

[[site]]
name = "outlet"
runoff = "{runoff} mm"
"""

# The land use is known for 1997 only, so the ground is uniform, with the values of the arable classes.
GANSPOEL = """
[terrain]
dem = '{data}/dem.tif'
cell_size = "40 m"
outlet = [165535, 164915]
area = "111 ha"

[surface]
manning = 0.1

[soil]
conductivity = "2 mm/h"
suction = "910 mm"
moisture_deficit = 0.06

[rain]
file = "{name}-rain.csv"
kind = "cumulative"
unit = "mm"

[run]
start = "{start}"
duration = "{minutes} min"
output_interval = "2 min"

[uncertainty]
rain = 0.15
manning = 0.5
conductivity = 1.0
suction = 0.8

[[site]]
name = "outlet"
measures = "discharge"
readings = {{ file = "{name}-flow.csv", unit = "m3/s" }}
"""

YOUWUZHEN_STORM = """
[terrain]
dem = '{data}/dem.tif'
cell_size = "80 m"
outlet = [39444823.9, 2840510.8]
area = "5.36 km2"

[surface]
manning = 0.1

[soil]
conductivity = "20 mm/h"
suction = "110 mm"
moisture_deficit = 0.3

[rain]
file = '{data}/rain.csv'
stamp = "start"

[run]
start = "{start}"
duration = "{minutes} min"
output_interval = "10 min"

[uncertainty]
rain = 0.15
manning = 0.8
conductivity = 1.0

[[site]]
name = "outlet"
measures = "discharge"
readings = {{ file = '{data}/discharge.csv' }}
"""


def shared(*parts):
    return Path(os.environ["JAXSHED_DATA"], *parts).resolve()


def lucky_hills(folder):
    """The days of 2000-2005, and those of 2006-2009."""
    data = shared("data", "lucky_hills")
    paths = [
        _write(folder, day.date, LUCKY_HILLS.format(data=data, date=day.date, runoff=day.runoff_mm))
        for day in pd.read_csv(data / "events.csv").itertuples()
    ]
    return [path for path in paths if path.stem < "2006"], [path for path in paths if path.stem >= "2006"]


def ganspoel(folder):
    data, paths = shared("data", "ganspoel"), []
    rain, flow = (pd.read_csv(data / name, parse_dates=["time"]) for name in ("rain.csv", "discharge.csv"))
    for name, fallen in rain.groupby("event"):
        read = flow[flow.event == name]
        start = min(fallen.time.min(), read.time.min())
        minutes = _minutes(start, read.time.max(), 2)
        paths.append(
            _write(folder, name, GANSPOEL.format(data=data, name=name, start=start, minutes=minutes))
        )
        fallen[["time", "cumulative_mm"]].to_csv(folder / f"{name}-rain.csv", index=False)
        read[["time", "discharge_m3_s"]].to_csv(folder / f"{name}-flow.csv", index=False)
    return paths


def youwuzhen_storms(folder):
    """With Green-Ampt alone: the ten storms of 2013 with most rain, and all those of 2014."""
    data = shared("data", "youwuzhen")
    storms = pd.read_csv(data / "events.csv", parse_dates=["start", "window_end"])

    def write(storm):
        minutes = _minutes(storm.start, storm.window_end, 10)
        text = YOUWUZHEN_STORM.format(data=data, start=storm.start, minutes=minutes)
        return _write(folder, f"{storm.start:%Y-%m-%d-%H}", text)

    early = storms[storms.start.dt.year == 2013].nlargest(10, "rain_mm").sort_values("start")
    return [list(map(write, part.itertuples())) for part in (early, storms[storms.start.dt.year == 2014])]


def _minutes(start, end, step):
    return step * -(-int((end - start).total_seconds()) // (60 * step))


def _write(folder, name, text):
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / f"{name}.toml").write_text(text)
    return path
