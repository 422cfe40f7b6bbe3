"""Rankings, winners and `target_se`, including statistically inconclusive cases."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfm_sim import InputError, run_study
from mfm_sim.metrics.registry import Metric, get_metric
from mfm_sim.results.ranking import ScenarioRanking
from mfm_sim.results.samples import MetricSample
from tests.studies import (
    ROOT,
    SMALL,
    get_invalid_target,
    get_metric_values,
    load_replications,
    run_small_study,
)

pytestmark = pytest.mark.usefixtures("no_figures")
NOISE = np.random.default_rng(0).normal(size=(2, 100))
RUN_ARGUMENTS = ("run", "selectors=[]", "n_jobs=1", "verify=false", "out=out")


def compute_comparison_sign(metric, first, second, **sample_options):
    samples = [
        MetricSample((0, "", ""), metric, pd.Series(values, dtype=float), **sample_options)
        for values in (first, second)
    ]
    forward_sign, reverse_sign = (
        ScenarioRanking(samples).compare_pair(*pair).sign for pair in (samples, samples[::-1])
    )
    assert forward_sign == -reverse_sign
    return forward_sign


def test_heavy_tails_compared_pairwise():
    errors = np.random.default_rng(0).standard_cauchy(100) ** 2
    assert compute_comparison_sign(get_metric("mse"), errors, 3 * errors, tail_index=1) == 1
    assert compute_comparison_sign(Metric("score", best="highest"), errors, 3 * errors) == -1
    assert compute_comparison_sign(get_metric("mse"), errors, errors[::-1], tail_index=1) == 0


def test_rare_outliers_prevent_win():
    stable_values = 0.11 + NOISE[0] / 1000
    assert (
        compute_comparison_sign(
            get_metric("row_distance"), np.r_[stable_values[:97] - 0.01, 1, 1, 1], stable_values
        )
        == 0
    )


def test_rounding_differences_are_ties():
    values = 1 + NOISE[0] / 10
    assert [
        compute_comparison_sign(get_metric("mse"), values, values * (1 + relative_difference))
        for relative_difference in (1e-13, 1e-4)
    ] == [0, 1]
    assert compute_comparison_sign(get_metric("row_distance"), 1e-16 * values, 1e-15 * values) == 0


def test_few_discordant_pairs_tie():
    assert [
        compute_comparison_sign(get_metric("exact"), [1] * 20, [0] * miss_count + [1] * (20 - miss_count))
        for miss_count in (4, 7)
    ] == [
        0,
        1,
    ]


def test_distance_to_target_compared():
    bias = Metric("bias", best=0)
    first, second = NOISE - NOISE.mean(axis=1, keepdims=True)
    assert [compute_comparison_sign(bias, first + 0.1, second + shift) for shift in (-1, 1, -0.1)] == [
        1,
        1,
        0,
    ]
    assert (
        compute_comparison_sign(bias, first + 0.01, first + 0.03) == 0
    )  # the means are also consistent with -0.03 and -0.01


def test_negative_values_use_ranks(cli):
    methods = f"estimators=['{get_invalid_target('lucky_once')}','{get_invalid_target('steady')}']"
    arguments = (*RUN_ARGUMENTS, "-m", "dgp.T=5,6,7,8", "replications=5", methods, "leaderboard=log_error")
    out = cli(*arguments).out
    assert "steady ranks 1 of 2 on log_error (lowest is best): 3 wins, 0 ties and 1 loss" in out
    assert "ratio" not in out
    assert pd.read_csv("out/leaderboard.csv")["ratio_to_best"].isna().all()
    assert (
        "lucky_once ranks 1 of 2 on log_error (highest is best): 3 wins"
        in cli(*arguments, "best.log_error=highest").out
    )
    assert (
        "lucky_once ranks 1 of 2 on log_error (nearest to -1 is best)"
        in cli(*arguments, "best={log_error:-1}").out
    )
    assert "| 6 | **-0.99" in Path("out/tables/log_error.md").read_text()


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        ({"best": {"msee": 0}}, "best.*'msee'"),
        ({"best": {"mse": "low"}}, r"best\.mse.*'low'.*did you mean lowest"),
        ({"leaderboard": "rejects"}, r"best\.rejects"),
    ],
)
def test_invalid_best_settings_rejected(settings, pattern):
    with pytest.raises(InputError, match=pattern):
        run_small_study(**settings)


def test_method_with_failures_loses(cli):
    settings = ("noise=t3", "dgp.p=10", "dgp.q=10", "replications=30", "estimators=[pe]")
    assert (
        "gives_up ranks 2 of 2"
        in cli(*RUN_ARGUMENTS, *settings, f"plugin={get_invalid_target('gives_up')}").out
    )
    comparison = pd.read_csv("out/leaderboard.csv").iloc[1]
    assert comparison["mean"] < comparison["rival_mean"]
    assert list(comparison[["outcome", "failures", "ratio_to_best"]]) == [
        "loss",
        9,
        1,
    ]
    *_, pe_row, failing_row = Path("out/tables/estimators.md").read_text().split("\n\n")[1].splitlines()
    assert pe_row.startswith("| pe | **")
    assert not failing_row.startswith("| gives_up | **")


def test_winner_requires_significance(cli):
    arguments = (*RUN_ARGUMENTS, *SMALL, "replications=12")
    assert "pe has the lowest mean row distance." in cli(*arguments, "estimators=[pe,mpca_op]").out
    duplicate_estimators = "estimators=[pe,{name:duplicate,base:pe},mpca_op]"
    assert "No method clearly has the lowest" in cli(*arguments, duplicate_estimators).out
    assert "pe ranks 1 of 3" in (out := cli(*arguments, duplicate_estimators, "leaderboard=mse").out)
    assert "shares its rank with duplicate" in out


def test_zero_proportion_needs_replications():
    """A proportion of 0 does not meet `target_se` until 1 / n does."""

    def return_unit_p_value(X, n_factors):
        return {"p_value": 1.0}

    result = run_small_study(
        estimators=[return_unit_p_value], target_se=0.02, target_metric="rejects", verify=False
    )
    (row,) = result.summary.query("metric == 'rejects'").itertuples()
    assert row.n >= 50
    assert row.mean == 0
    assert row.mcse == 1 / row.n


def test_unreliable_standard_error_marked(cli):
    command_result = cli(
        *RUN_ARGUMENTS,
        *SMALL,
        "-m",
        "noise=gaussian,t3",
        "estimators=[mpca_op]",
        "target_se=100",
        "target_metric=mse",
    )
    assert "target_se=100 cannot be verified in 1 scenario" in command_result.err
    assert "Quote the median" in command_result.out
    *_, gaussian_row, t3_row, _, note = Path("out/tables/mse.md").read_text().splitlines()
    assert "‡" not in gaussian_row
    assert t3_row.endswith(")‡ |")
    assert "median" in note


def test_user_noise_tail_index(cli):
    source = "class CustomNoise:\n    def __init__(self, df=3): self.tail_index = df\n"
    Path("plugin.py").write_text(source + "    def sample(self, rng, size): return rng.normal(size=size)\n")
    arguments = (*RUN_ARGUMENTS, *SMALL, "noise=plugin.py:CustomNoise", "estimators=[pe]", "replications=3")
    assert "‡" in cli(*arguments).out
    assert "the variance may be infinite" in Path("out/report.html").read_text("utf-8")
    assert "‡" not in cli(*arguments, "+noise.df=9").out


def test_bundled_example_leaderboard(cli):
    example = f"plugin={ROOT / 'experiments' / 'my_method.py'}:MyMethod"
    command_result = cli("run", "experiment=benchmark", example, "replications=2", "n_jobs=1", *SMALL)
    assert command_result.code == 0
    assert "MyMethod ranks" in command_result.out
    standings = pd.read_csv("results/benchmark/tables/leaderboard.csv")
    rows = load_replications("results/benchmark").query("metric == 'row_distance'").fillna("")
    means = rows.pivot_table("value", ["model", "noise", "unit"], "method")
    mean_ratios = means.div(means.min(axis=1), axis=0).apply(stats.gmean).sort_values()
    assert means.shape == (9, 12)
    assert list(standings["method"]) == list(mean_ratios.index)
    np.testing.assert_allclose(standings["mean_ratio"], mean_ratios)
    assert f"MyMethod ranks {mean_ratios.index.get_loc('MyMethod') + 1} of 12" in command_result.out


def test_paired_with_best_competitor():
    result = run_small_study(
        noise="t1", estimators=["pe", "mpca_f", "huber_pe"], leaderboard="row_distance", replications=12
    )
    comparisons, means = (
        result.leaderboard.set_index("method"),
        {name: get_metric_values(result, name).mean() for name in ("pe", "huber_pe")},
    )
    interval = stats.ttest_rel(
        get_metric_values(result, "huber_pe"), get_metric_values(result, "mpca_f")
    ).confidence_interval(0.975)
    assert comparisons["rival"].to_dict() == {"pe": "huber_pe", "mpca_f": "huber_pe", "huber_pe": "mpca_f"}
    assert tuple(comparisons.loc["huber_pe", ["ci_low", "ci_high"]]) == pytest.approx(tuple(interval))
    assert list(comparisons["outcome"]) == ["loss", "loss", "win"]
    assert result.standings.iloc[-1][["method", "worst_ratio"]].tolist() == [
        "pe",
        pytest.approx(means["pe"] / means["huber_pe"]),
    ]


def test_partial_method_listed_last():
    grid = [{"noise": ["t1"], "estimators": [["huber_pe", "pe"]]}, {"noise": ["t3"], "estimators": [["pe"]]}]
    result = run_study(grid=grid, selectors=[], replications=2, leaderboard="row_distance", n_jobs=1)
    assert result.standings["method"].tolist() == ["pe", "huber_pe"]
    assert result.standings["mean_ratio"][1] == 1
