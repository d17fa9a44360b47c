"""Time one `jaxshed calibrate` of all 61 runoff totals at Lucky Hills. observed.py scores its predictions.

    JAXSHED_DATA=... python benchmarks/lucky_hills.py FOLDER [--set TABLE.KEY=VALUE ...]

Data: USDA-ARS Southwest Watershed Research Center.
"""

import argparse
import time
from itertools import chain
from pathlib import Path

import observed_cases

from jaxshed.cli.main import main as command


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments, options = parser.parse_known_args()
    paths = map(str, chain(*observed_cases.lucky_hills(arguments.folder)))
    began, processor = time.perf_counter(), time.process_time()
    if status := command(["calibrate", *paths, "--out", str(arguments.folder / "fit"), *options]):
        raise SystemExit(status)
    print(f"{time.perf_counter() - began:.0f} s, and {time.process_time() - processor:.0f} s of CPU")


if __name__ == "__main__":
    main()
