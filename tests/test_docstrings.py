import doctest
import inspect
import re

import pytest

import mfm_sim
from tests.studies import ROOT


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("name", mfm_sim.__all__)
def test_docstring_example_and_parameters(name):
    """The doctest passes, and the docstring describes every parameter."""
    public_object = getattr(mfm_sim, name)
    docstring = inspect.getdoc(public_object)
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, None)
    results = doctest.DocTestRunner(verbose=False).run(example)
    assert results.attempted
    assert not results.failed
    if inspect.isfunction(public_object) or hasattr(public_object, "fit") or hasattr(public_object, "sample"):
        headings = re.findall(r"(?m)^\**(\w[\w, ]*)(?: : .*)?\n    \S", docstring)
        assert set(inspect.signature(public_object).parameters) <= set(re.findall(r"\w+", " ".join(headings)))


def test_api_reference_complete():
    assert sorted(re.findall(r"::: mfm_sim\.(\w+)", (ROOT / "docs" / "api.md").read_text())) == sorted(
        mfm_sim.__all__
    )
