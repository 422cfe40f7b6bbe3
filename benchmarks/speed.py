"""Single fits and replications, compared with the reference implementations, TensorLy and a lower bound."""

import resource
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import mfm_sim as m
from benchmarks.timing import (
    Row,
    Timings,
    compute_mean_times,
    make_ratio_row,
    make_speedup_row,
    measure_median_times,
    summarize_ratios,
    summarize_speedups,
)
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.estimators._input import Observations
from mfm_sim.linalg.threads import disable_chunk_threads
from mfm_sim.planning.study import Scenario, ScenarioPlan, Scoring
from mfm_sim.runner.replication import generate_replication_data, run_replication
from tests.reference import estimators as reference

NOISES = list(reference.SAMPLERS)
SHAPE, RANKS = (300, 100, 100), (3, 3)


def plan_scenario(noise: str, **overrides: object) -> ScenarioPlan:
    catalog = Catalog()
    settings = {"noise": noise, "dgp.p": SHAPE[1], "dgp.q": SHAPE[2]} | overrides
    return prepare_study(
        expand_configs({key: [value] for key, value in settings.items()}, catalog), catalog
    ).scenario_plans[0]


def draw_small_samples(noise: str) -> list[np.ndarray]:
    scenario = plan_scenario(noise, **{"dgp.p": 20, "dgp.q": 20}).scenario
    return [generate_replication_data(scenario, replication)[0].X for replication in range(10)]


def list_paper_scenarios() -> list[Scenario]:
    catalog = Catalog()
    study = prepare_study(expand_configs({"experiment": ["paper"]}, catalog), catalog)
    return [plan.scenario for plan in study.scenario_plans]


def run_optimized_replication(plan: ScenarioPlan, replication: int) -> None:
    for outcome in run_replication(plan.scenario, replication, plan.methods, Scoring(), lambda *_: None):
        assert not outcome.error, outcome.traceback


def run_reference_replication(plan: ScenarioPlan, replication: int) -> float:
    """Run one replication with the reference implementations.

    The reference sample is only timed. The fits use the optimized run's data, so iteration counts match.
    """
    noise = plan.scenario.noise.name
    reference.simulate(
        np.random.default_rng(replication), reference.SAMPLERS[noise], *SHAPE, 0.01 if noise == "t1" else 10
    )
    X, R, F, C = generate_replication_data(plan.scenario, replication)[0]
    S, total = R @ F @ C.T, 0.0
    for estimator in (
        reference.mpca_op,
        reference.mpca_f,
        partial(reference.alpha_pca, alpha=-1),
        reference.pe,
    ):
        R_hat, C_hat = estimator(X, RANKS)
        total += reference.distance(R_hat, R) + reference.distance(C_hat, C)
        total += sum(reference.errors(X, S, R_hat, C_hat))
    for selector in (
        reference.mer_op,
        reference.mer_f,
        partial(reference.alpha_er, alpha=-1),
        reference.iter_er,
    ):
        total += sum(selector(X, 8))
    return total


def run_lower_bound(seed: int) -> None:
    """Do the minimum work of a replication: generate the data and compute each Gram matrix."""
    X = np.random.default_rng(seed).standard_normal(SHAPE)
    X @ X.mT


def measure_replications(rounds: int) -> Iterator[Row]:
    cases = [
        measure_median_times(
            {"measured": partial(run_optimized_replication, plan), "lower bound": run_lower_bound}, rounds
        )
        for plan in map(plan_scenario, NOISES)
    ]
    means = compute_mean_times(cases)
    yield summarize_ratios("one replication", cases, 7)
    yield make_ratio_row(
        "the same, as a ratio of mean times", means["measured"], "lower bound", means["lower bound"], 7
    )


def compare_with_reference(rounds: int) -> Iterator[Row]:
    functions = {"measured": run_optimized_replication, "baseline": run_reference_replication}
    cases = [
        measure_median_times({name: partial(function, plan) for name, function in functions.items()}, rounds)
        for plan in map(plan_scenario, NOISES)
    ]
    yield summarize_speedups("one replication", cases, "reference", 10)


def compare_with_tensorly(rounds: int) -> Iterator[Row]:
    from tensorly.decomposition import partial_tucker

    def time_fits(X: np.ndarray) -> Timings:
        functions = {
            "measured": lambda _: m.PE(RANKS).fit(X),
            "baseline": lambda _: partial_tucker(X, rank=list(RANKS), modes=[1, 2], tol=1e-6),
        }
        return measure_median_times(functions, rounds)

    cases = [
        time_fits(generate_replication_data(plan_scenario(noise).scenario, 0)[0].X.copy()) for noise in NOISES
    ]
    yield summarize_speedups("converged PE", cases, "partial_tucker", 10)


def compare_estimator_times(
    estimator_class: type, baseline_class: type, baseline_name: str, max_ratio: float, rounds: int
) -> Row:
    """Report the fit time of `estimator_class` divided by that of `baseline_class`."""

    def time_fits(X: np.ndarray) -> Timings:
        functions = {
            "measured": lambda _: estimator_class(RANKS).fit(X),
            baseline_name: lambda _: baseline_class(RANKS).fit(X),
        }
        return measure_median_times(functions, rounds)

    cases = [time_fits(generate_replication_data(plan_scenario(noise).scenario, 0)[0].X) for noise in NOISES]
    return summarize_ratios(estimator_class.__name__, cases, max_ratio)


def measure_robust_estimators(rounds: int) -> Iterator[Row]:
    yield compare_estimator_times(m.MRTS, m.AlphaPCA, "alpha-PCA", 10, rounds)
    yield compare_estimator_times(m.HuberPE, m.MPCA, "MPCA_F", 6, rounds)


def measure_thread_speedup(rounds: int) -> Iterator[Row]:
    X = m.PaperModel(p=200, q=200, T=3125).sample(np.random.default_rng(0), m.Gaussian()).X

    def fit_pe(_round: int) -> None:
        m.PE(RANKS).fit(X)

    times = measure_median_times({"threaded": fit_pe, "serial": disable_chunk_threads()(fit_pe)}, rounds)
    yield make_speedup_row("PE on 1 GB, with threads", times["threaded"], "one thread", times["serial"], 1.4)


def measure_selector_agreement(replications: int) -> Iterator[Row]:
    """Report how often a selector returns the same ranks with its default `tol` as with tol=1e-6."""
    tasks = (
        delayed(_compare_selected_ranks)(replace(scenario, seed=1), replication)
        for scenario in list_paper_scenarios()
        for replication in range(replications)
    )
    for name, matches in zip(("mer_f", "iter_er"), np.transpose(Parallel(-1)(tasks)), strict=True):
        yield Row(
            f"{name}: same ranks",
            f"{matches.sum()} of {len(matches)}",
            "tol 1e-6",
            f"{matches.mean():.1%}",
            "99.5%",
            bool(matches.mean() >= 0.995),
        )


def _compare_selected_ranks(scenario: Scenario, replication: int) -> list[bool]:
    data = Observations(generate_replication_data(scenario, replication)[0].X)
    return [
        selector(data, 8).n_factors == selector(data, 8, tol=1e-6).n_factors
        for selector in (m.mer_f, m.iter_er)
    ]


def get_peak_rss() -> float:
    """Return the peak resident set size in bytes. On Linux, getrusage would include the parent's peak."""
    status_path = Path("/proc/self/status")
    if status_path.exists():
        return 1024 * float(status_path.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
