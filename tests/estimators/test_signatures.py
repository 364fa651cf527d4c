"""The public functions hand on all that they are given."""

import inspect

import pytest

import jaxmm
from jaxmm._estimators import calling
from tests.samples import FAMILY

OWN = {"q": 0.7, "power": 2.0, "l1_ratio": 0.3, "keep": 0.6, "reweight": False}
CONSTANTS = "power", "l1_ratio", "keep"


class Checked(Exception):
    pass


@pytest.mark.parametrize("name", FAMILY)
def test_every_keyword_is_passed_on_under_its_name(name, monkeypatch):
    def check_call(model, given, constant):
        raise Checked(given | vars(model) | {"constant": constant})

    monkeypatch.setattr(calling, "check_call", check_call)
    signature = inspect.signature(function := getattr(jaxmm, name))
    given = {key: OWN.get(key, object()) for key in signature.parameters}
    with pytest.raises(Checked) as caught:
        function(**given)
    expected = {"constant" if key in CONSTANTS else key: x for key, x in given.items()}
    assert caught.value.args[0].items() >= expected.items()
    assert signature.return_annotation is jaxmm.Fit
