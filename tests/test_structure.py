"""What keeps the source easy to follow. `lint-imports` checks its layers."""

import ast
import collections
import inspect
from pathlib import Path

import pytest

import jaxmm
from jaxmm._engine import driver
from tests.samples import linear

SOURCE = Path(jaxmm.__file__).parent
# Each is the public form of a function of the core, or a plot of the same thing.
TWICE = {"m_scale"}


def test_no_two_functions_or_classes_share_a_name():
    homes = collections.defaultdict(list)
    for path in SOURCE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(path.name)
    assert {name: x for name, x in homes.items() if len(x) > 1 and name not in TWICE} == {}


@pytest.mark.parametrize("compile", [False, True])
def test_few_calls_lie_between_an_estimator_and_the_engine(compile, monkeypatch):
    def stop(*_):
        raise LookupError([x.function for x in inspect.stack(0) if str(SOURCE) in x.filename])

    monkeypatch.setattr(driver, "fit_with_data", stop)
    with pytest.raises(LookupError) as caught:  # with settings that no cached program has
        jaxmm.mm_lasso(*linear()[:2], options=jaxmm.Options(n_lams=97, compile=compile))
    engine, *between, _ = caught.value.args[0]
    assert engine == "fit_model" and len(between) <= 8, between
