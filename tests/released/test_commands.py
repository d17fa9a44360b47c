"""The released commands, flags, exit statuses, environment variables and outputs."""

import os
import shlex
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest
from released import jobs
from released.harness import command, held, inventory, missing, moved, read_json, succeed, workspace

import jaxshed

OUTPUTS, FIGURES = held("outputs"), held("figures")
COMMON = "--out out, --device cpu, --device gpu, --device tpu"
FITTED, SPLIT = "--parameters parameters.toml", "--split runs, --split grid"
FLAGS = {
    "demo": f"{COMMON}, creek, v-catchment",
    "check absent.toml": "--set run.order=1",
    "run absent.toml": f"{COMMON}, {FITTED}, {SPLIT}, --resume earlier",
    "validate absent.toml": f"{COMMON}, {FITTED}, {SPLIT}, --members 4",
    "calibrate absent.toml": f"{COMMON}, another.toml, --starts 2, --iterations 3, --basin-wide, "
    "--loss least-squares, --loss nse, --loss kge, "
    "--optimiser auto, --optimiser gauss-newton, --optimiser lbfgs, --optimiser adam",
    "place absent.toml --count 1": f"{COMMON}, {FITTED}, --for bridge, --until '5 min', --allowed roads.tif, "
    "--measures depth, --measures discharge, --measures infiltration",
    "sensitivity absent.toml": f"{COMMON}, {FITTED}, --for bridge, --of peak, --of volume, --of depth",
}


@pytest.fixture(scope="module", autouse=True)
def inputs(tmp_path_factory):
    with workspace(tmp_path_factory.mktemp("commands")):
        yield


def process(*arguments, **variables):
    """The command in a process of its own, with a cache folder that no other process has used."""
    own = {k: v for k, v in os.environ.items() if not k.startswith("JAXSHED_") and "COMPILATION" not in k}
    own["PYTHONPATH"] = str(Path(jaxshed.__file__).parents[1])
    own["XDG_CACHE_HOME"] = str(Path("cache").resolve())
    line = [sys.executable, "-m", "jaxshed", *arguments]
    return subprocess.run(line, env=own | variables, capture_output=True, encoding="utf-8", check=False)


@pytest.mark.parametrize("start", FLAGS)
def test_released_flags_are_understood(start):
    """Each line has bad input, which stops the work. A flag that is not understood prints the usage."""
    for flag in ["", *FLAGS[start].split(", ")]:
        outcome = command(*shlex.split(f"{start} {flag} --set run.duration=never"))
        assert outcome.status == 2 and "usage:" not in outcome.err, f"{flag}: {outcome.err}"
    assert "usage:" in command(*start.split(), "--nonsense").err
    assert "--set" in succeed(start.split()[0], "--help").out


def test_the_command_is_installed_and_runs_as_a_module():
    assert callable(distribution("jaxshed").entry_points.select(group="console_scripts")["jaxshed"].load())
    done = process("--version")
    assert (done.returncode, done.stdout.split()) == (0, ["jaxshed", jaxshed.__version__])


def test_bad_input_exits_2_with_a_traceback_only_on_request():
    done = process("check", "absent.toml")
    assert (done.returncode, done.stdout) == (2, "")
    assert "absent.toml" in done.stderr and "Traceback" not in done.stderr
    assert "Traceback" in process("check", "absent.toml", JAXSHED_DEBUG="1").stderr


def test_the_variables_of_the_cache_are_obeyed():
    plain = ("run", "quick.toml", "--set", "uncertainty.method=none", "--out", "cached")
    for folder, enabled in ((Path("on").resolve(), "true"), (Path("off").resolve(), "false")):
        done = process(*plain, JAX_COMPILATION_CACHE_DIR=str(folder), JAX_ENABLE_COMPILATION_CACHE=enabled)
        assert done.returncode == 0, done.stderr
        assert any(path.is_file() for path in folder.rglob("*")) == (enabled == "true")


def test_the_variables_of_a_split_are_read(monkeypatch):
    """Without the first one's address they describe no process, so no connection is tried."""
    monkeypatch.delenv("JAX_COORDINATOR_ADDRESS", raising=False)
    monkeypatch.setenv("JAX_NUM_PROCESSES", "2")
    monkeypatch.setenv("JAX_PROCESS_ID", "0")
    outcome = command("run", "quick.toml", "--split", "runs")
    assert outcome.status == 2 and "JAX_COORDINATOR_ADDRESS" in outcome.err


@pytest.mark.parametrize("name", ["creek", "v-catchment"])
def test_a_demo_leaves_a_case_that_can_be_checked(name):
    path = jaxshed.write_demo(name, name)
    assert path == Path(name, "case.toml")
    assert "outlet" in succeed("check", path).out


def test_results_go_to_a_folder_named_after_the_case():
    Path("elsewhere").mkdir()
    case = Path("quick.toml").resolve()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir("elsewhere")
        succeed("run", case, "--set", "run.duration=10 min", "--set", "surface.manning=0.04")
        assert read_json("results/quick/summary.json")["settings"]["surface"]["manning"] == 0.04


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_command_writes_all_that_it_did(name):
    succeed(*jobs.arguments(name))
    assert not missing(OUTPUTS[name], inventory(f"out/{name}"))
    assert not moved(jobs.figures(f"out/{name}"), FIGURES[name])


def test_a_fit_made_by_default_is_the_released_one():
    """In its flood and its σ. `tests/calibration/test_released_fit.py` holds its values."""
    succeed("calibrate", "classes.toml", "--out", "again")
    old, new = (read_json(f"{folder}/calibration.json") for folder in ("fit-classes", "again"))
    for key in ("loss", "optimiser", "status"):
        assert new[key] == old[key]
    for was, now in zip(old["parameters"], new["parameters"], strict=True):
        assert (now["name"], now["class"]) == (was["name"], was["class"])
        assert now["log_std"] == pytest.approx(was["log_std"], rel=0.02)
    for was, now in zip(old["records"], new["records"], strict=True):
        assert not moved(now, {key: was[key] for key in ("observed", "prior", "fitted")})
