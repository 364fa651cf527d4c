"""What a fit records of its call, and that the record gets in no one's way."""

import functools
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import jaxmm
from jaxmm import Options
from jaxmm.sklearn._regressors import MMLasso
from tests.samples import FAMILY, linear
from tests.support import assert_identical

X, y, _ = linear(outliers=3)


def test_the_recorded_keywords_repeat_the_fit():
    options = Options(outlier_cutoff=2.5, prefer="most_rows")
    weights = np.linspace(0.3, 1.7, 8, dtype=np.float32)
    fit = jaxmm.mm_lasso(X, y, key=jax.random.key(7), penalty_weights=weights, options=options)
    function, keywords, software = fit.provenance
    assert keywords["options"] == "Options(outlier_cutoff=2.5, prefer='most_rows')"
    assert keywords["key"] == "jax.random.key(7)" and keywords["folds"] == "5"
    assert (software["jaxmm"], software["JAX"]) == (jaxmm.__version__, jax.__version__)
    typed = {name: eval(text) for name, text in keywords.items()}
    assert_identical(jax.device_get(getattr(jaxmm, function)(X, y, **typed)), jax.device_get(fit))


def test_a_key_that_is_no_seed_and_a_long_array():
    key = jax.random.split(jax.random.key(0))[1]
    keywords = jaxmm.mm_lasso(X, y, key=key, mask=np.arange(80) > 0).provenance.keywords
    assert eval(keywords["key"]) == key and keywords["mask"] == "<80 values>"


@pytest.mark.parametrize("name", [*FAMILY, "calibrate"])
def test_every_estimator_keeps_a_record(name):
    estimator = getattr(jaxmm, name)
    assert estimator.__code__ is jaxmm.mm_lasso.__code__ and estimator.__name__ == name
    assert pickle.loads(pickle.dumps(estimator)) is estimator


def test_fits_to_other_rows_and_by_other_calls_still_stack():
    fits = [
        jaxmm.mm_lasso(pd.DataFrame(X, index=np.arange(80) + 80 * i), y, key=jax.random.key(i))
        for i in range(2)
    ]
    assert jax.tree.structure(fits[0]) == jax.tree.structure(fits[1])
    stacked = jax.tree.map(lambda *x: np.stack(x), *fits)
    assert_identical(stacked[1], jax.device_get(fits[1]))
    assert stacked.provenance is None  # rather than the first one's


def test_the_record_is_saved_and_pickled(tmp_path):
    for model in jaxmm.mm_lasso(X, y, rule="1se"), jaxmm.calibrate(X, y):
        jaxmm.save(path := tmp_path / "model.npz", model)
        assert jaxmm.load(path).provenance == model.provenance is not None
        assert pickle.loads(pickle.dumps(model)).provenance == model.provenance
        with np.load(path) as file:
            assert json.loads(file["header"].item())["version"] == 4


def test_a_regressor_and_a_batch_keep_theirs():
    assert MMLasso(random_state=3).fit(X, y).fit_.provenance.keywords["key"] == "jax.random.key(3)"
    models = (MMLasso(cv=cv).fit(X, y, groups=np.arange(80) // 2) for cv in (5, GroupKFold()))
    dealt, split = (model.fit_.provenance.keywords for model in models)
    assert (dealt["folds"], dealt["groups"]) == ("5", "<80 values>")
    assert split["folds"] == "<80 values>, made from the groups that fit was given"
    keys = jax.random.split(jax.random.key(0))
    estimator = functools.partial(jaxmm.mm_lasso, standardize=True, folds=np.int64(5))
    function, keywords, _ = jaxmm.fit_many(estimator, X, [y, -y], each={"key": keys})[1].provenance
    assert (function, keywords["estimator"], keywords["folds"]) == ("fit_many", "mm_lasso", "5")
    assert "key" not in keywords and (eval(keywords["each['key']"]) == keys).all()
