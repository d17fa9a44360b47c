"""What it costs to write the results of a long record. The flood is made up, so no solver runs."""

import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxshed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from long_record import START, long_case, made_up, rain


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for years in (2, 10):
        random, depths = np.random.default_rng(0), rain(365 * years)
        showers = (random.random(len(depths)) < 0.003) * random.exponential(1.2, len(depths))
        depths += np.convolve(showers, np.hanning(14), "same").round(1)
        results = made_up(long_case(depths, **{"run.start": START}), depths)
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            jaxshed.save_results(results, folder)
            seconds = time.process_time() - began
            names = ("series.csv", "series.nc", "report.html")
            sizes = ", ".join(f"{name} {Path(folder, name).stat().st_size / 1e6:.3g} MB" for name in names)
        print(f"{years} years: {seconds:.1f} s of CPU time; {sizes}")


if __name__ == "__main__":
    main()
