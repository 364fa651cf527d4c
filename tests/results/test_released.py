"""What users of each release wrote and saved keeps working. Never regenerate these files."""

import dataclasses
import inspect
import json
import pickle
import pkgutil
import shutil

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm import Doubt
from jaxmm._files import saving
from jaxmm._many import fingerprint
from jaxmm._many.checkpoint import Results
from tests import DATA
from tests.support import assert_identical, launched, pick, record_chunks

RELEASED = DATA / "released" / "0.1.0"
SECOND, THIRD = RELEASED.with_name("0.2.0"), RELEASED.with_name("0.3.0")
INTERFACES = {
    r.name: json.loads((r / "interface.json").read_text()) for r in (RELEASED, SECOND, THIRD)
}
CALLS = {
    f"{version} {name}": (name, parameters)
    for version, interface in INTERFACES.items()
    for name, parameters in (interface["signatures"] | interface.get("methods", {})).items()
}
DATA, SECOND_DATA = (dict(np.load(release / "data.npz")) for release in (RELEASED, SECOND))
X, y = DATA["X"], DATA["y"]

pytestmark = pytest.mark.filterwarnings("ignore:.*fits need a look:jaxmm.FitWarning")


@pytest.mark.parametrize(("name", "released"), CALLS.values(), ids=CALLS)
def test_released_calls_still_bind(name, released):
    found = pkgutil.resolve_name(name)
    if released is None:
        return
    released = [parameter for parameter in released if parameter[0] != "self"]
    if name.endswith(".fit") and "groups" in dict(released):
        # The break that CHANGELOG.md names: the third argument is the weights.
        kinds = {"groups": "KEYWORD_ONLY", "sample_weight": "POSITIONAL_OR_KEYWORD"}
        released = [[key, kinds.get(key, kind)] for key, kind in released]
    now = {key: p for key, p in inspect.signature(found).parameters.items() if key != "self"}
    kept = [[p.name, p.kind.name] for p in now.values() if p.name in dict(released)]
    assert sorted(kept) == sorted(released)
    positional = [key for key, kind in released if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(positional)] == positional
    assert all(now[key].default is not inspect.Parameter.empty for key in now - dict(kept).keys())


@pytest.mark.parametrize("interface", INTERFACES.values(), ids=INTERFACES)
def test_fields_statuses_and_doubts_stay(interface):
    fit, released = (
        jaxmm.load(RELEASED / "batch.npz"),
        interface.get("fields", INTERFACES["0.2.0"]["fields"]),
    )
    assert {field.name for field in dataclasses.fields(fit)} >= {*released}
    assert interface["statuses"].items() <= jaxmm.Status.__members__.items()
    assert interface.get("doubts", {}).items() <= Doubt.__members__.items()


def open_whole(path):
    """What `load` gives, once it is seen to hold every array of the file bit for bit."""
    loaded = jaxmm.load(path)
    leaves = jax.tree.leaves_with_path(loaded)
    arrays = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    with np.load(path) as archive:
        stored = {key: x for key, x in archive.items() if key != "header"}
    assert_identical({key: arrays[key] for key in stored}, stored)
    return loaded


@pytest.mark.parametrize(("name", "rows"), [("single", X[0]), ("batch", X)])
def test_saved_fits_open_whole_and_are_unchecked(name, rows, tmp_path):
    fit = open_whole(RELEASED / f"{name}.npz")
    np.testing.assert_allclose(fit.predict(rows), DATA[name], rtol=1e-12)
    assert_identical(fit.doubts, np.full(fit.status.shape, Doubt.UNCHECKED, np.int32))
    assert "UNCHECKED" in fit.summary()
    jaxmm.save(tmp_path / "again.npz", fit)
    assert_identical(jaxmm.load(tmp_path / "again.npz"), fit)


def test_pickles_open():
    objects = pickle.loads((RELEASED / "objects.pickle").read_bytes())
    assert_identical(objects["fit"], jaxmm.load(RELEASED / "single.npz"))
    assert objects["options"].outlier_cutoff == 4
    assert hash(objects["options"]) == hash(dataclasses.replace(objects["options"]))
    model = objects["regressor"]
    np.testing.assert_allclose(model.predict(X[0]), objects["predictions"], rtol=1e-12)
    assert model.doubts_ == Doubt.UNCHECKED
    assert Doubt.UNCHECKED not in model.fit(X[0], y[0]).doubts_


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED / "checkpoint", tmp_path / "run")


def resume(folder, count):
    with pytest.warns(jaxmm.FitWarning, match=f"{count} of the fits .* older search") as caught:
        fits = jaxmm.fit_many(jaxmm.mm_lasso, X, y, checkpoint=folder)
    assert {warning.filename for warning in caught} == {__file__}
    return fits


def split(folder, *parts):
    """The folder as it would be had each of `parts` gone into a file of its own."""
    [path] = folder.iterdir()
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").item())
    path.unlink()
    paths = [path.with_name(path.name.replace("00000000", f"{part[0]:08d}")) for part in parts]
    for path, part in zip(paths, parts, strict=True):
        text = json.dumps(header | {"data_sets": part}).encode()
        np.savez(path, header=text, **{name: x[part] for name, x in arrays.items()})
    return paths


def test_a_checkpoint_resumes_with_a_warning(folder, monkeypatch):
    [path], chunks = folder.iterdir(), record_chunks(monkeypatch)
    fits, saved = resume(folder, 6), jaxmm.load(path)
    assert chunks == [] and list(folder.iterdir()) == [path]
    for name in ("coef", "intercept", "scale", "residuals", "path", "anchor", "doubts"):
        assert_identical(getattr(fits, name), getattr(saved, name))


def test_a_checkpoint_is_extended_and_resumed_again(folder, monkeypatch):
    _, damaged = split(folder, [0, 1, 2], [3, 4])
    damaged.write_bytes(b"PK")
    chunks = record_chunks(monkeypatch)
    with pytest.warns(UserWarning, match="damaged"):
        fits = resume(folder, 3)
    assert launched(chunks) == [3, 4, 5]
    assert (fits.doubts & Doubt.UNCHECKED > 0).tolist() == [True] * 3 + [False] * 3
    chunks.clear()
    assert_identical(resume(folder, 3), fits)
    assert chunks == []


def test_a_checkpoint_outlives_new_options_and_new_defaults(folder, monkeypatch):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(jaxmm.Options):
        novelty: int = 1
        max_steps: int = 77

    monkeypatch.setattr(fingerprint, "Options", Later)
    assert resume(folder, 6).coef.shape == (6, 10)
    with pytest.raises(ValueError, match=r"differs in options.novelty \(None there, 2 here\)\."):
        jaxmm.fit_many(jaxmm.mm_lasso, X, y, checkpoint=folder, options=Later(novelty=2))


def test_an_array_that_old_chunks_lack_is_nan():
    saved = jaxmm.load(RELEASED / "batch.npz")
    results = Results(dataclasses.replace(pick(saved, 0), standard_errors=saved.coef[0]), 6)
    results.store(np.arange(6), saved)
    assert np.isnan(results.fit.standard_errors).all()
    assert_identical(results.fit.coef, saved.coef)


@pytest.mark.parametrize(
    ("change", "named"), [({"y": y + 1}, "y"), ({"rule": "1se"}, "rule"), ({"lam": 1}, "lam")]
)
def test_an_old_checkpoint_of_another_job_is_refused(folder, change, named):
    with pytest.raises(ValueError, match=f"another job: it differs in {named}"):
        jaxmm.fit_many(jaxmm.mm_lasso, **{"X": X, "y": y} | change, checkpoint=folder)


def test_a_checkpoint_of_the_users_function_resumes(tmp_path):
    def strict_lasso(X, y):
        return estimator(X, y, rule="1se")

    folder = shutil.copytree(RELEASED / "own_function", tmp_path / "run")
    estimator = jaxmm.mm_lasso
    with pytest.warns(jaxmm.FitWarning, match="make sure that you have not changed it"):
        fits = jaxmm.fit_many(strict_lasso, X[:2], y[:2], checkpoint=folder)
    for path in folder.iterdir():
        saved, header = saving.read(path)
        assert_identical(fits.coef[header["data_sets"]], saved.coef)
    estimator = jaxmm.mm_ridge
    with pytest.raises(ValueError, match="holds fits of mm_lasso, not of mm_ridge"):
        jaxmm.fit_many(strict_lasso, X[:2], y[:2], checkpoint=folder)


def test_fits_of_the_second_release_open_whole_and_say_the_same():
    single, batch = (open_whole(SECOND / f"{name}.npz") for name in ("single", "batch"))
    rows = SECOND_DATA["X"]
    np.testing.assert_allclose(single.predict(rows[0]), SECOND_DATA["single"], rtol=1e-12)
    np.testing.assert_allclose(batch.predict(rows), SECOND_DATA["batch"], rtol=1e-12)
    intervals = single.prediction_intervals(rows[0], 0.9)
    np.testing.assert_allclose(intervals, SECOND_DATA["intervals"], rtol=1e-12)
    np.testing.assert_array_equal(single.outside(3 * rows[0]), SECOND_DATA["outside"])
    assert single.feature_names[0] == "1100" and single.pilot.estimator == "mm_lasso"


def test_fits_of_both_releases_get_a_report():
    for folder, data, can_tell in (RELEASED, DATA, False), (SECOND, SECOND_DATA, True):
        rows, responses = data["X"][0], data["y"][0]
        report = jaxmm.report(jaxmm.load(folder / "single.npz"), rows, responses)
        np.testing.assert_allclose(report.samples["prediction"], data["single"], rtol=1e-12)
        assert report.samples["outside"].notna().all() == can_tell
        assert "no record of its keywords" in report.to_html()
        regressor = pickle.loads((folder / "objects.pickle").read_bytes())["regressor"]
        assert "random_state" in jaxmm.report(regressor, rows, responses).to_html()


def test_a_cleaner_of_the_second_release_opens_whole_and_cleans_the_same():
    cleaned = open_whole(SECOND / "cleaner.npz").apply(SECOND_DATA["spiked"])
    assert np.any(cleaned != SECOND_DATA["spiked"])
    np.testing.assert_allclose(cleaned, SECOND_DATA["cleaned"], atol=1e-4)


def test_pickles_of_the_second_release_open():
    objects = pickle.loads((SECOND / "objects.pickle").read_bytes())
    assert_identical(objects["fit"], jaxmm.load(SECOND / "single.npz"))
    assert objects["options"] == jaxmm.Options(prefer="most_rows")
    assert hash(objects["options"]) == hash(jaxmm.Options(prefer="most_rows"))
    model, rows, responses = objects["regressor"], SECOND_DATA["X"][0], SECOND_DATA["y"][0]
    np.testing.assert_allclose(model.predict(rows), SECOND_DATA["regressor"], rtol=1e-12)
    model.set_params(options=objects["options"]).fit(rows, responses)
    np.testing.assert_allclose(model.predict(rows), SECOND_DATA["regressor"], atol=0.3)


def test_files_and_pickles_of_the_third_release_open_whole_and_say_the_same(tmp_path):
    data = dict(np.load(THIRD / "data.npz"))
    objects = pickle.loads((THIRD / "objects.pickle").read_bytes())
    for name, model, rows in (
        ("single", open_whole(THIRD / "single.npz"), data["X"][1]),
        ("batch", open_whole(THIRD / "batch.npz"), data["X"]),
        ("calibration", open_whole(THIRD / "calibration.npz"), data["X"][1]),
        ("single", objects["fit"], data["X"][1]),
        ("calibration", objects["calibration"], data["X"][1]),
        ("calibrator", objects["calibrator"], data["X"][1]),
    ):
        np.testing.assert_allclose(model.predict(rows), data[name], rtol=1e-12)
    for model in (jaxmm.load(THIRD / "calibration.npz"), objects["calibration"]):
        jaxmm.save(tmp_path / "again.npz", model)
        for same in (model, jaxmm.load(tmp_path / "again.npz")):
            intervals = same.prediction_intervals(data["X"][1], 0.9)
            np.testing.assert_allclose(intervals, data["intervals"], rtol=1e-12)
    cleaned = open_whole(THIRD / "cleaner.npz").apply(data["spiked"])
    np.testing.assert_allclose(cleaned, data["cleaned"], atol=1e-4)


@pytest.mark.parametrize("options", [None, jaxmm.Options(prefer="majority")])
def test_a_checkpoint_of_the_third_release_resumes_under_either_default(
    options, tmp_path, monkeypatch
):
    folder, data = (
        shutil.copytree(THIRD / "checkpoint", tmp_path / "run"),
        np.load(THIRD / "data.npz"),
    )
    chunks = record_chunks(monkeypatch)
    models = jaxmm.fit_many(
        jaxmm.calibrate, data["X"], data["y"], checkpoint=folder, options=options
    )
    assert chunks == []
    saved = jaxmm.load(min(folder.iterdir()))
    assert_identical(models.shares[:1], saved.shares)
    for method in (jaxmm.Calibration.prediction_intervals, jaxmm.Calibration.outside):
        np.testing.assert_array_equal(method(models[:1], data["X"][1]), method(saved, data["X"][1]))


def test_all_else_that_the_third_release_can_pickle_opens():
    objects = pickle.loads((THIRD / "others.pickle").read_bytes())
    X, (step, _, fit), report = objects["X"], objects["member"], objects["report"]
    np.testing.assert_allclose(objects["y"] - fit.predict(step.apply(X)), fit.residuals, atol=1e-5)
    np.testing.assert_array_equal(objects["stability"].frequencies, objects["frequencies"])
    np.testing.assert_array_equal(
        objects["cleaner"].transform(X), objects["cleaner"].cleaned_.values
    )
    np.testing.assert_array_equal(report.figures, objects["figures"])
    assert "cross-validation" in repr(report) and "0.3.0" in report.to_html()
    for names, module in ("functions", jaxmm), ("classes", jaxmm.sklearn), ("plots", jaxmm.plot):
        assert all(
            x is getattr(module, x.__name__) for x in objects[names] if x is not objects["scorer"]
        )


RELEASED_HOMES = {
    "_cells.cleaned": "CleanedCells clean_cells",
    "_cells.gaussian": "Gaussian",
    "_cells.repairing": "Relations",
    "_domain": "Domain",
    "_doubts": "Doubt",
    "_estimators.mm": "mm_lasso",
    "_estimators.s": "s_lasso",
    "_estimators.scales": "m_scale",
    "_fit": "Anchor Fit Path",
    "_many.fit_many": "fit_many",
    "_many.stability": "Stability",
    "_options": "Options",
    "_saving": "load save",
    "_status": "FitWarning Status",
}


@pytest.mark.parametrize("module", RELEASED_HOMES)
def test_a_pickle_finds_each_class_where_it_was_released(module):
    for name in RELEASED_HOMES[module].split():
        found = pickle.loads(f"cjaxmm.{module}\n{name}\n.".encode())
        assert found.__name__ == name and found is getattr(jaxmm, name, found)


def test_a_pickled_summary_is_still_text_although_its_class_was_called_report():
    found = pickle.loads(b"cjaxmm._summary\nReport\n(Vtwo words\ntR.")
    assert isinstance(found, str) and repr(found) == "two words"
    assert type(found) is type(jaxmm.load(SECOND / "single.npz").summary())


def test_a_checkpoint_of_the_second_release_is_resumed_and_extended(tmp_path, monkeypatch):
    folder = shutil.copytree(SECOND / "checkpoint", tmp_path / "run")
    (kept, lost), chunks = sorted(folder.iterdir()), record_chunks(monkeypatch)
    saved = jaxmm.load(lost)
    lost.unlink()
    with pytest.warns(jaxmm.FitWarning, match="3 of the fits .* came from jaxmm 0.2.0"):
        fits = jaxmm.fit_many(jaxmm.mm_lasso, SECOND_DATA["X"], SECOND_DATA["y"], checkpoint=folder)
    assert launched(chunks) == [3, 4, 5]
    old, rows = pick(fits, slice(3)), SECOND_DATA["X"][0]
    assert_identical(dataclasses.replace(old, leverage=None), jaxmm.load(kept))
    for method in (jaxmm.Fit.prediction_intervals, jaxmm.Fit.outside):
        np.testing.assert_array_equal(method(old, rows), method(jaxmm.load(kept), rows))
    anew = jaxmm.fit_many(jaxmm.mm_lasso, SECOND_DATA["X"][3:], SECOND_DATA["y"][3:])
    np.testing.assert_allclose(fits.coef[3:], anew.coef, atol=1e-5)
    # Each release has its own grid of λ, but at the same λ and scale they minimise the same thing.
    for i, (rows, responses) in enumerate(zip(*(SECOND_DATA[k][3:] for k in "Xy"), strict=True)):
        given = {"lam": saved.lam[i], "scale": saved.scale[i]}
        again = jaxmm.mm_lasso(rows, responses, options=jaxmm.Options(column_scale="mad"), **given)
        np.testing.assert_allclose(again.coef, saved.coef[i], atol=1e-4)
