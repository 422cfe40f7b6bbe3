"""The time of each estimator compared with mavats, including the common components."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import mfm_sim as m
from benchmarks.speed import NOISES, RANKS, plan_scenario
from benchmarks.timing import Row, Timings, measure_median_times, summarize_speedups
from mfm_sim.runner.replication import generate_replication_data

_STOPPING_OPTIONS = {"tol": 1e-6, "max_iter": 100}


def _draw_samples(noise: str, size: int, **overrides: Any) -> list[Any]:
    scenario = plan_scenario(noise, **overrides, **{"dgp.p": size, "dgp.q": size}).scenario
    return [generate_replication_data(scenario, replication)[0].X.copy() for replication in range(3)]


def compare_with_mavats(rounds: int) -> Iterator[Row]:
    import mavats

    def compare_times(
        workload: str, estimator: Any, fit_baseline: Any, samples: list[Any], min_speedup: float | None = 1
    ) -> Row:
        def time_fits(X: Any) -> Timings:
            functions = {
                "measured": lambda _: estimator.inverse_transform(estimator.fit_transform(X)),
                "baseline": lambda _: fit_baseline(X, RANKS).signal,
            }
            return measure_median_times(functions, rounds)

        return summarize_speedups(workload, list(map(time_fits, samples)), "mavats", min_speedup)

    samples = [generate_replication_data(plan_scenario(noise).scenario, 0)[0].X.copy() for noise in NOISES]
    yield compare_times("PE", m.PE(RANKS), partial(mavats.fit_projected_pca, **_STOPPING_OPTIONS), samples, 3)
    yield compare_times(
        "RMFA", m.RMFA(RANKS), partial(mavats.fit_huber_factor, **_STOPPING_OPTIONS), samples, 3
    )
    # mavats stops at a subspace change of sqrt(tol), so it needs tol=1e-12 to match our tol=1e-6.
    fit_baseline = partial(mavats.fit_huber_factor, tol=1e-12, max_iter=100)
    yield compare_times("RMFA, both to a subspace change of 1e-6", m.RMFA(RANKS), fit_baseline, samples, None)
    yield compare_times("alpha-PCA", m.AlphaPCA(RANKS), mavats.fit_alpha_pca, samples)

    samples = _draw_samples("gaussian", 50, **{"dgp.phi": 0.8, "dgp.T": 300})
    yield compare_times("AutoCov, 300 x 50 x 50", m.AutoCov(RANKS), mavats.fit_lagged_factor, samples)
    for name, method, iterate in (
        ("TIPUP", "tipup", False),
        ("iTOPUP", "topup", True),
        ("iTIPUP", "tipup", True),
    ):
        estimator = m.AutoCov(RANKS, method=method, iterate=iterate)
        fit_baseline = partial(
            mavats.fit_tensor_factor, method=method, iterative=iterate, **_STOPPING_OPTIONS
        )
        yield compare_times(f"{name}, 300 x 50 x 50", estimator, fit_baseline, samples)
    yield compare_times(
        "MRTS, 150 x 50 x 50, t3", m.MRTS(RANKS), mavats.fit_matrix_kendall, _draw_samples("t3", 50)
    )
    fit_baseline = partial(mavats.fit_ihr_factor, **_STOPPING_OPTIONS)
    yield compare_times("IHR, 60 x 20 x 20, t3", m.IHR(RANKS), fit_baseline, _draw_samples("t3", 20))
