from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def cache(tmp_path_factory, worker_id):
    """One folder of compiled code for all the notebooks, whichever worker runs them."""
    base = tmp_path_factory.getbasetemp()
    return (base if worker_id == "master" else base.parent) / "compiled"


@each_notebook
def test_it_runs_and_draws(path, cache, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSHED_QUICK", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    share = f"from jaxshed.runtime.cache import keep_programs; keep_programs({str(cache / 'programs')!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(f"import gc; gc.set_threshold(100_000); {share}"))
    NotebookClient(notebook, startup_timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


@each_notebook
def test_it_is_kept_without_outputs_and_imports_nothing_private(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    for cell in notebook.cells:
        assert not cell.get("outputs") and not cell.get("execution_count")
        assert "from jaxshed." not in cell.source and "import jaxshed." not in cell.source
