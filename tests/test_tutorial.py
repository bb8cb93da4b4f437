"""The tutorial notebook runs in an empty folder, and shows what its text says."""

import json
import os
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
REPORT = """
import json
print(json.dumps([filter_error, recovery_error, before.mean().item(), after.mean().item(), validation]))
"""


@pytest.mark.slow
def test_it_trains_a_model_and_ends_with_a_table(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(REPORT))
    # With no folders to search, the kernel is this interpreter, whatever kernels the user has installed.
    kernel = AsyncKernelManager(ip="127.0.0.1", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    NotebookClient(notebook, km=kernel, timeout=600).execute(cwd=tmp_path, cleanup_kc=True)

    *shown, report = (output for cell in notebook.cells for output in cell.get("outputs", []))
    filter_error, recovery_error, before, after, validation = json.loads(report.text)
    assert filter_error < 1e-4 and recovery_error < 0.2
    first, *_, last = validation.values()
    assert after < 0.2 * before and last < 0.5 * first
    assert sum("image/png" in output.get("data", {}) for output in shown) == 8

    methods = ["static1", "paper", "trained", "tracker"]
    mse = pd.read_csv(tmp_path / "runs/tutorial/results.csv").pivot(index="seed", columns="method")["mse"]
    assert mse.shape == (3, 4) and mse[methods].notna().all(axis=None)
    assert mse["tracker"].mean() < mse["trained"].mean() < 0.3 * mse["paper"].mean()
    rows = [line.split() for line in shown[-1].text.splitlines() if line.startswith("piecewise-constant")]
    assert [row[3] for row in rows] == methods
