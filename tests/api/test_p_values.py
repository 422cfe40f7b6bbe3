"""Aliases of `p_value` also produce the metric `rejects`."""

import shutil

import pytest
from numpy.testing import assert_array_equal

from mfm_sim.plugins.errors import ErrorInfo
from mfm_sim.storage.outcome import Outcome
from tests.studies import ROOT, get_metric_values, run_small_study


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.usefixtures("no_figures")
def test_r_p_values_produce_rejects():
    columns = {"as_htest": "p.value", "named_statistic": "p_value.t"}
    result = run_small_study(
        estimators=[f"{ROOT}/tests/fixtures/user_projects/own.R:{name}" for name in columns], test_level=0.5
    )
    for method, column in columns.items():
        p_values = get_metric_values(result, method, column)
        assert len(p_values) == 4
        assert_array_equal(get_metric_values(result, method, "rejects"), p_values <= 0.5)


@pytest.mark.parametrize("name", ["p.value", "pvalue", "P-Value", "pval", "p_value.t", "p.value.X-squared"])
def test_p_value_alias_copied(name):
    assert Outcome({}).add_metrics({name: 0.2}).metrics == {name: 0.2, "p_value": 0.2}
    undefined = Outcome({}).add_metrics({name: 1.2}).undefined
    assert list(undefined) == ["p_value"]
    assert "[0, 1]" in undefined["p_value"]


@pytest.mark.parametrize("name", ["p", "p_value_wald", "p_values", "top_value"])
def test_non_alias_names_ignored(name):
    assert Outcome({}).add_metrics({name: 0.2}).metrics == {name: 0.2}


def test_exact_name_overrides_alias():
    metrics = {"p.value": 0.2, "p_value": 0.4}
    assert Outcome({}).add_metrics(metrics).metrics == metrics
    aliased_outcome = Outcome({}).add_metrics({"p.value": 0.2})
    explicit_outcome = aliased_outcome.add_metrics({"p_value": 0.4}, "adjusted")
    assert explicit_outcome.metrics == metrics
    assert explicit_outcome.left_out is None
    assert aliased_outcome.record_undefined_metric("p_value", ErrorInfo("it failed", "")).metrics == {
        "p.value": 0.2
    }


def test_ambiguous_aliases_reported():
    outcome = Outcome({}).add_metrics({"p_value.a": 0.2, "p_value.b": 0.4})
    assert "p_value" not in outcome.metrics
    assert "p_value.a, p_value.b" in outcome.left_out["rejects"]
