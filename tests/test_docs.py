"""The manual's code runs, its links lead somewhere, and its reference matches the package."""

import dataclasses
import inspect
import re
import runpy
import shutil
import textwrap

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmm
from tests import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMPILING = "README", "jax"  # the pages that call jax.jit or jax.grad
FENCED = re.compile(
    r"(?P<skip>^ *<!-- not run -->\n)?^ *```(?P<language>\w*)\n(?P<code>.*?)^ *```$", re.M | re.S
)
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").replace("\\|", "|")
PUBLIC = {
    name: getattr(module, name)
    for module in (jaxmm, jaxmm.plot, jaxmm.sklearn)
    for name in module.__all__
}


def python_blocks(page):
    """The page's code to run, compiled so that a traceback gives the line of the page."""
    text = page.read_text(encoding="utf-8")
    blocks = []
    for match in FENCED.finditer(text):
        if match["language"] == "python":
            source = "\n" * text.count("\n", 0, match.start("code")) + textwrap.dedent(
                match["code"]
            )
            code = compile(source, page, "exec")  # a skipped block must still be Python
            blocks += [] if match["skip"] else [code]
    return blocks


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_blocks_are_found_and_skipped(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 1\n```\n\n<!-- not run -->\n```python\nx = 5\n```\n\n```sh\nls\n```\n\n"
        "- In a list:\n\n  ```python\n  x += 1\n  ```\n"
    )
    namespace = {}
    for block in python_blocks(page):
        exec(block, namespace)
    assert namespace["x"] == 2


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in COMPILING))
        for page in filter(python_blocks, PAGES)
    ],
)
def test_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    # A page may change the precision for its own examples.
    x64 = jax.config.jax_enable_x64
    try:
        for block in python_blocks(page):
            exec(block, namespace)
    finally:
        plt.close("all")
        jax.config.update("jax_enable_x64", x64)


def test_the_readmes_first_screen_runs_the_example_and_shows_the_main_calls():
    text = PAGES[0].read_text(encoding="utf-8")
    first, second = [x["code"] for x in FENCED.finditer(text) if x["language"] == "sh"][:2]
    assert (ROOT / re.fullmatch(r"pip install \S+ && python (\S+)\n", first)[1]).exists()
    screen = "\n".join(text.splitlines()[:45])
    assert [x for x in (second, "mm_lasso(", "jax.vmap(", "fit_many(") if x not in screen] == []
    assert "pytest" in second


@pytest.mark.slow
def test_the_example_names_the_spoilt_samples_and_beats_a_plain_lasso(capsys):
    found = runpy.run_path(str(ROOT / "examples" / "fermentation.py"))
    printed = dict(re.findall(r"^  (.+?): +(.+)", capsys.readouterr().out, re.M))
    spoilt, flagged = (printed[x].split(", ") for x in ("Spoilt samples", "Flagged by mm_lasso"))
    assert len(spoilt) == 3 and set(spoilt) <= set(flagged) and len(flagged) <= 5
    assert np.median(found["ours"]) < np.median(found["plain"]) / 2
    assert printed["Device"] == "cpu" and "Fits per second" in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name} links to {path}"
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_reference_names_every_public_name():
    names = [*PUBLIC, *jaxmm.Path._fields, *jaxmm.Status.__members__, *jaxmm.Doubt.__members__]
    classes = jaxmm.Fit, jaxmm.Options, jaxmm.Stability, jaxmm.CleanedCells
    for cls in (*classes, jaxmm.Calibration, jaxmm.Pretreatment, jaxmm.Report):
        members = *(field.name for field in dataclasses.fields(cls)), *vars(cls)
        names += [name for name in members if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(=]", API)] == []


def test_reference_gives_every_default():
    callables = [f for f in PUBLIC.values() if inspect.isfunction(f)]
    callables += [jaxmm.Report.to_html]
    defaults = {
        f"{name}={parameter.default!r}"
        for f in (*callables, jaxmm.Options, jaxmm.Pretreatment, jaxmm.Fit.confidence_intervals)
        for name, parameter in inspect.signature(f).parameters.items()
        if parameter.default is not parameter.empty
    }
    documented = set(re.findall(r"[`( ](\w+=[^`,) ]+)", API))
    assert documented - {"center=False"} == defaults


def test_reference_has_the_docstrings_formulas_and_the_status_values():
    regressors = [cls for cls in PUBLIC.values() if hasattr(cls, "fit_intercept")]
    for estimator in (regressor._function for regressor in regressors):
        formula = estimator.__doc__.splitlines()[0].partition("minimise ")[2]
        formula = formula.removesuffix(".").partition(", where")[0]
        assert f"| `{estimator.__name__}` | {formula} |" in API
    for status in jaxmm.Status:
        assert f"| {status.value} | `{status.name}` |" in API
