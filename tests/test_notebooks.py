"""Run each notebook, and check what its text claims."""

import os
import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Each runs as one more cell, after the notebook's own.
CLAIMS = {
    "1_first_fit": """
assert fit.outliers[typos].mean() > 0.9
assert rmse.loc["mm_lasso"].max() < 1.1 * rmse.loc["LassoCV", "clean"]
assert rmse.loc["LassoCV", "dirty"] > 2 * rmse.loc["mm_lasso", "dirty"]
""",
    "2_spectra": """
assert fit.outliers[typos].all()
assert np.median(kept[fit.coef != 0]) < 1200
assert errors["PLS, with the typos"] > 2 * errors["adaptive MM-Lasso, with the typos"]
assert errors.idxmin() == "PLS, without them"
""",
    "3_many_data_sets": """
assert np.median(np.abs(held_out - ethanol)) < 0.2 * ethanol.std()
assert list(models.status) == [0, 0, jaxmm.Status.NONFINITE_DATA]
np.testing.assert_array_equal(resumed.coef, models.coef)
""",
    "4_tuning_by_gradient": """
assert losses[best] < 0.9 * losses[0] and widths[best] > 2 * start_width
assert after < 0.9 * before
""",
    "5_raw_to_reported": """
assert {name[:3] for name in report.samples.query("outlier").index} == {"S04", "S09", "S33"}
assert found[spikes].mean() > 0.95 and inside[~train].mean() > 0.7
spoilt, dropped, ours = rmsep
assert spoilt > 3 * dropped and ours < dropped < 2 * ours
""",
}
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_every_notebook_has_its_claims():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


@pytest.mark.slow
@pytest.mark.way("auto")
@every_notebook
def test_runs_and_bears_out_its_text(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert notebook.cells[-1].execution_count


@every_notebook
def test_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", "".join(c.source for c in notebook.cells)):
        assert (path.parent / link).exists()
