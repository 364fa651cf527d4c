"""The page of a report, as text and in a browser."""

import base64
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline

import jaxmm
from jaxmm.sklearn._regressors import MMLasso
from tests.samples import linear, scans

NAMES = ["<b>", "$x$", "</td><script>a()", r"$\frac{$", "a&amp;b \"'-->", "{{ 7 * 7 }}", "試料 é"]
COLUMN, RESPONSE = "<i>$c$", "<u>fat</u>"
FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def data():
    X, y, _ = linear(outliers=len(NAMES))
    index = [*NAMES, *(f"S{i}" for i in range(len(NAMES), 80))]
    y = pd.Series(y - 12 * (np.arange(80) < len(NAMES)), index, name=RESPONSE)
    return pd.DataFrame(X, index, [COLUMN, *"bcdefgh"]), y


@pytest.fixture(scope="module")
def fit(data):
    return jaxmm.mm_lasso(*data, rule="min")


@pytest.fixture(scope="module")
def report(fit, data):
    X, y = data
    return jaxmm.report(fit, X, y, X[70:].add_prefix("new ", axis=0), y[70:].add_prefix("new "))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(html)
        self.text = " ".join("".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)

    def plot_texts(self):
        images = (base64.b64decode(link.partition(",")[2]) for link in self.links)
        trees = map(ElementTree.fromstring, images)
        return [[x.text for x in tree.findall(".//{*}text")] for tree in trees]


def test_it_holds_the_figures_the_samples_and_the_settings(report):
    page = Page(report.to_html())
    for value in report.figures[["rmse", "rmse_unflagged", "r2", "rpd"]].to_numpy().ravel():
        assert f"{value:#.4g}" in page.text
    for text in ("raised no doubt", "rule='min'", "folds=5", f"jaxmm {jaxmm.__version__}"):
        assert text in page.text
    assert len(page.links) == 3 and all(x.startswith("data:image/svg+xml") for x in page.links)
    assert "S20" not in page.text


def test_names_stay_text_in_the_tables_and_the_plots(report):
    page = Page(report.to_html())
    assert not {"script", "i", "u"} & set(page.tags)
    assert {*NAMES, COLUMN, f"Calibration of {RESPONSE}"} <= set(page.texts)
    predicted, residuals, coefficients = page.plot_texts()
    assert set(NAMES) <= set(predicted) and set(NAMES) <= set(residuals) and COLUMN in coefficients
    assert Page(report.to_html(title="</title><h2>")).texts.count("</title><h2>") == 2


def test_characters_that_no_page_can_hold_become_spaces(fit, data):
    X, y = (x.set_axis(pd.Index(["a\0b\ud800c\nd", *x.index[1:]], object)) for x in data)
    page = Page(jaxmm.report(fit, X, y).to_html().encode().decode())
    assert "a b c d" in page.texts and "a b c d" in page.plot_texts()[0]


def test_every_doubt_and_status_is_put_in_words(fit, data):
    doubts = ~jaxmm.Doubt.UNCHECKED
    troubled = replace(fit, doubts=np.int32(doubts), status=np.int32(jaxmm.Status.NOT_CONVERGED))
    text = Page(jaxmm.report(troubled, *data).to_html()).text
    assert all(x.message.replace("`", "") in text for x in (*doubts, jaxmm.Status.NOT_CONVERGED))
    assert "raised no doubt" not in text
    assert "Status: NOT_CONVERGED\nDoubts: RIVAL_FIT, " in repr(jaxmm.report(troubled, *data))


def test_a_calibration_lists_its_members():
    X, y = scans()
    model = jaxmm.calibrate(X, y)
    text = Page(jaxmm.report(model, X, y).to_html()).text
    assert all(f"{m.share:.1%}{m.fit.estimator}{m.pretreatment}" in text for m in model.members)
    assert "pretreatments='auto'" in text and "no RMSEP" in text


def test_a_pipeline_lists_its_steps_and_keeps_the_wavelengths(data):
    X, y = data
    X = pd.DataFrame(np.c_[np.zeros(80), X], X.index, np.arange(1500, 1590, 10))
    model = make_pipeline(VarianceThreshold(0.01), MMLasso(random_state=4)).fit(X, y)
    page = Page(jaxmm.report(model, X, y).to_html())
    for text in (
        "VarianceThreshold threshold=0.01",
        "random_state=4",
        "not cross-validated",
        "those units",
    ):
        assert text in page.text
    assert re.search(r"1510: (2\.9|3\.0)", page.text) and "1510" in page.plot_texts()[2]


def test_an_older_fit_shows_both_sets_of_versions(fit, data):
    made = fit.provenance._replace(software={"jaxmm": "0.2.9"})
    text = Page(jaxmm.report(replace(fit, provenance=made), *data).to_html()).text
    assert re.search(rf"made the fit jaxmm 0.2.9 .*this report jaxmm {jaxmm.__version__}", text)


def test_a_fit_from_a_checkpoint_does_not_vouch_for_the_versions(fit, data, tmp_path):
    X, y = data
    fits = jaxmm.fit_many(jaxmm.mm_lasso, X, [y], checkpoint=tmp_path)
    assert "other versions may have made it" in jaxmm.report(fits[0], X, y).to_html()
    assert "other versions" not in jaxmm.report(fit, X, y).to_html()


def test_the_file_repeats_whatever_the_users_style(report, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = dict(matplotlib.rcParams)
        assert report.to_html(path := tmp_path / "report.html") is None
        assert dict(matplotlib.rcParams) == before
    assert path.read_bytes() == report.to_html().encode("utf-8")
    with pytest.raises(FileNotFoundError, match="no folder"):
        report.to_html(tmp_path / "absent" / "report.html")


def test_a_notebook_gets_the_same_page_without_styles_for_itself(report):
    part = report._repr_html_()
    assert part[part.index("<article") :].strip() in report.to_html()
    assert not {"html", "head", "body", "title"} & set(Page(part).tags)
    selectors = re.findall(r"([^{}]+)\{", part.partition("<style>")[2].partition("</style>")[0])
    each = [x.strip() for group in selectors for x in group.split(",")]
    assert {x.split()[0] for x in each} == {".jaxmm-report", "@media"}


@pytest.mark.parametrize("module", ["pandas", "jinja2", "matplotlib"])
def test_a_missing_extra_gives_the_install_command(fit, data, module, monkeypatch):
    X, y = (x.to_numpy() for x in data)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=f"pip install {module}$"):
        jaxmm.report(fit, X, y).to_html()


@pytest.fixture
def browser(tmp_path):
    programs = [shutil.which(name) for name in ("chromium", "chromedriver", "pdftotext")]
    if None in programs:
        pytest.skip("needs chromium, chromedriver and pdftotext on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS:
        options.add_argument(flag)
    options.add_argument(f"--user-data-dir={tmp_path / 'profile'}")
    if getattr(os, "geteuid", lambda: None)() == 0:
        options.add_argument("--no-sandbox")  # without which Chromium refuses to run as root
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.mark.slow
@pytest.mark.way("auto")
def test_in_a_browser_on_screen_and_printed(report, browser, tmp_path):
    report.to_html(path := tmp_path / "report.html")
    browser.get(path.as_uri())
    assert browser.title == f"Calibration of {RESPONSE}"
    assert [x.text for x in browser.find_elements(By.CSS_SELECTOR, "#flagged .name")] == NAMES
    assert not browser.find_elements(By.CSS_SELECTOR, "script, i, u, #flagged b")
    images = browser.find_elements(By.TAG_NAME, "img")
    assert [image.get_property("naturalWidth") > 300 for image in images] == [True] * 3
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []

    for width, side_by_side in (1200, True), (500, False):
        browser.set_window_size(width, 900)
        assert (images[0].rect["y"] == images[1].rect["y"]) == side_by_side
        overflow = "const x = document.documentElement; return x.scrollWidth - x.clientWidth"
        assert browser.execute_script(overflow) == 0

    (pdf := tmp_path / "report.pdf").write_bytes(base64.b64decode(browser.print_page()))
    printed = subprocess.check_output(["pdftotext", "-layout", pdf, "-"], encoding="utf-8")
    assert printed.count("\f") <= 3 and "RPD" in printed and "Finding" in printed
    assert printed.count("$x$") == printed.count("<b>") == 3  # in the table and in two plots
