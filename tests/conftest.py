import gc
import os
from pathlib import Path

import jax
import pytest

# The tests run small grids, whose time goes into compiling. The other flags are those of jaxlib 0.10.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    QUICK += " --xla_llvm_disable_expensive_passes=true"
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_enable_x64", True)
# A test may patch the source of a program, so only the processes that tests start keep any on disk.
jax.config.update("jax_enable_compilation_cache", False)
gc.set_threshold(100_000, 50, 100)


def pytest_collection_modifyitems(items):
    """A file's tests share compilations, so each file goes to one worker. The longest start first."""
    longest = ("losses", "released", "manual", "scale", "uncertainty", "solvers", "subgrid", "structures")
    items.sort(key=lambda item: item.path.parent.name not in longest)


def pytest_sessionfinish():
    """Collecting all that JAX has traced would outlast the time that a worker is given to exit."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _cache_home(tmp_path_factory):
    """Those processes share one cache among all the workers, and leave the user's alone."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "XDG_CACHE_HOME", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
        )
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of field data and reference cases."""
    if "JAXSHED_DATA" not in os.environ:
        pytest.skip("JAXSHED_DATA does not name the folder of field data")
    return Path(os.environ["JAXSHED_DATA"]).resolve()
