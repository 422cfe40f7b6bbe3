from pathlib import Path

import numpy as np
import pytest

import mfm_sim as m
from mfm_sim.estimators.monitoring import signal
from tests.studies import get_metric_values, run_small_study

BREAK_MODEL = {"name": "general", "p": 30, "q": 30, "T": 70, "break_at": 40}
NO_FACTOR_MODEL = {"name": "general", "p0": 0, "q0": 0, "noise_rho": "2/d"}
MONITORS = [f"{kind}_{rule}" for kind in ("proj", "flat") for rule in ("ps25", "ps50", "ps75", "wc")]
PLUGIN_SOURCE = """
def alarm_late(X, n_factors): return {"alarm_at": 44}
def never_alarm(X, n_factors): return {"alarm_at": None}
def return_none_alarm(X, n_factors): return {"alarm_at": 5 if X[0, 0, 0] > 0 else None, "size": 1}
def omit_alarm(X, n_factors): return {"alarm_at": 5, "size": 1} if X[0, 0, 0] > 0 else {"size": 1}
def return_extras(X, n_factors):
    return {"alarm": 7, "delay": 0.123, "found_at": 3, "rank_sum": sum(n_factors)}
def delay(sample, estimate): return estimate.extras["found_at"] - sample.extras["break_at"]
def get_first_signal(sample, estimate): return estimate.extras["signal"][0]
"""


@pytest.fixture(autouse=True)
def plugin_file(working_directory):
    Path("plugin.py").write_text(PLUGIN_SOURCE)


def test_monitors_share_two_signals(monkeypatch):
    calls, rescale_periods = [], signal._rescale_periods
    monkeypatch.setattr(signal, "_rescale_periods", lambda *args: calls.append(1) or rescale_periods(*args))
    result = run_small_study(estimators=MONITORS, dgp=BREAK_MODEL)
    assert len(calls) == 2 * 4
    for name in MONITORS:
        assert (get_metric_values(result, name, "alarm") == 1).all()
        assert np.array_equal(
            get_metric_values(result, name, "delay"), get_metric_values(result, name, "alarm_at") - 39
        )


def test_plugin_alarm_at_scored():
    """Any method that returns `alarm_at` is scored. A run without an alarm has no `delay`."""
    result = run_small_study(
        estimators=["plugin.py:alarm_late", "plugin.py:never_alarm"], dgp=BREAK_MODEL, verify=False, out="out"
    )
    assert (get_metric_values(result, "alarm_late", "delay") == 5).all()
    assert (get_metric_values(result, "never_alarm", "alarm") == 0).all()
    assert not len(get_metric_values(result, "never_alarm", "delay"))


def test_alarm_target_counts_omissions():
    """`target_se` on `alarm` counts the runs that omit `alarm_at`."""
    target = {"target_se": 0.06, "target_metric": "alarm", "verify": False, "isolate": False}
    explicit_alarms, omitted_alarms = (
        get_metric_values(run_small_study(estimators=[f"plugin.py:{name}"], **target), name, "alarm")
        for name in ("return_none_alarm", "omit_alarm")
    )
    assert len(explicit_alarms) > 60
    assert np.array_equal(explicit_alarms, omitted_alarms)


def test_user_metric_names_preserved():
    extras_result = run_small_study(
        estimators=["plugin.py:return_extras", "proj_wc"], dgp=BREAK_MODEL, verify=False
    )
    assert (get_metric_values(extras_result, "return_extras", "alarm") == 7).all()
    assert (get_metric_values(extras_result, "return_extras", "delay") == 0.123).all()
    assert (get_metric_values(extras_result, "proj_wc", "alarm") == 1).all()
    metrics = ["plugin.py:delay", "plugin.py:get_first_signal"]
    metrics_result = run_small_study(
        estimators=["plugin.py:return_extras", "proj_wc"], metrics=metrics, dgp=BREAK_MODEL, verify=False
    )
    assert (get_metric_values(metrics_result, "return_extras", "delay") == -37).all()
    assert not len(get_metric_values(metrics_result, "proj_wc", "delay"))
    assert len(get_metric_values(metrics_result, "proj_wc", "get_first_signal")) == 4


def test_zero_factor_model_scored():
    estimator = {"pe": {"n_factors": "stp2"}, "rmfa": {"n_factors": [1, 1]}}
    estimators = ["pe", "rmfa", "flat_wc", "plugin.py:return_extras"]
    result = run_small_study(
        estimators=estimators,
        estimator=estimator,
        selectors=["stp1", "iter_er"],
        dgp=NO_FACTOR_MODEL,
        verify=False,
    )
    assert (get_metric_values(result, "stp1", "exact") == 1).all()
    assert (get_metric_values(result, "iter_er", "over") == 1).all()
    assert (get_metric_values(result, "pe", "mse") == 0).all()
    assert (get_metric_values(result, "rmfa", "mse") > 0).all()
    assert (get_metric_values(result, "rmfa") == 1).all()
    assert (get_metric_values(result, "return_extras", "rank_sum") == 0).all()
    assert len(get_metric_values(result, "flat_wc", "alarm")) == 4


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        ({"dgp": NO_FACTOR_MODEL}, r"no factors.*estimator\.pe\.n_factors"),
        ({"estimators": ["proj_wc"], "estimator.proj_wc.window": 19}, r"window.*19.*22"),
        ({"estimators": ["proj_wc"], "estimator.proj_wc.n_factors": "stp2"}, r"proj_wc\.n_factors.*selector"),
        ({"estimators": ["proj_wc"], "estimator.proj_wc.n_factors": "auto"}, r"n_factors.*integer.*auto"),
        ({"estimators": ["proj_wc"], "leaderboard": "delay"}, r"best\.delay"),
        ({"selectors": ["stp1"], "selector.stp1.alpha": 2}, r"selector\.stp1: alpha"),
    ],
)
def test_invalid_settings_rejected_early(settings, pattern):
    with pytest.raises(m.InputError, match=pattern):
        run_small_study(**settings)


def test_monitor_randomized_per_replication():
    Path("constant.py").write_text(
        "import mfm_sim, numpy\n"
        "def draw_sample(rng, noise, p, q, T, p0, q0):\n"
        "    return {'X': numpy.random.default_rng(1).standard_normal((T, p, q))}\n"
        "draw_sample.has_fixed_noise = True"
    )
    seeded_monitor = {"name": "fixed", "base": "flat_ps25", "random_state": 3}
    result = run_small_study(
        estimators=["flat_ps25", seeded_monitor],
        dgp={"name": "constant.py:draw_sample", "T": 40},
        replications=8,
        verify=False,
    )
    assert len(set(get_metric_values(result, "flat_ps25", "alarm_at"))) > 1
    assert len(set(get_metric_values(result, "fixed", "alarm_at"))) == 1


def test_fit_series_rejects_monitor():
    with pytest.raises(m.InputError, match=r"proj_wc.*mfm_sim\.monitor"):
        m.fit_series(np.random.default_rng(0).standard_normal((30, 4, 3)), method="proj_wc")
