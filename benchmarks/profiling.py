"""Profiles of one replication and of single fits."""

import cProfile
import pstats
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from benchmarks.speed import NOISES, RANKS, draw_small_samples, plan_scenario, run_optimized_replication
from benchmarks.timing import Row
from mfm_sim import IHR, PE, AdaptivePE
from mfm_sim.runner.replication import generate_replication_data

# Row labels, by the name of a function in mfm_sim.
FUNCTION_LABELS = {
    "draw_sample": "generating the data",
    "_decompose_periods": "Gram matrix, tridiagonal form and eigenvalues of each X_t",
    "compute_vectors": "leading vectors of each X_t",
    "project_other_modes": "X_t C and R' X_t in one pass",
    "_multiply_threaded": "X_t C and R' X_t separately, and for the factors",
    "project_to_cores": "of that, for the factors",
    "compute_right_vectors": "subspaces of the projected data",
    "copy_as_float32": "the float32 copy",
    "compute_unchecked_squares": "validating the data",
    "compute_singular_pairs": "eigenvectors of the p x p and q x q averages",
    "decompose_gram": "of that, in the eigensolver",
    "_compute_moments": "second moments for alpha-PCA",
    "_compute_float32_moments": "second moments for the initial estimate, in float32",
    "compute_loading_errors": "metrics of the loadings",
    "compute_common_component_errors": "metrics of the common components",
}
ROBUST_FUNCTION_LABELS = {
    "estimate_robust_start": "the initial estimate",
    "_run_irls_step": "regressions for the loadings, with their scales",
    "clip_residuals": "clipping the residuals",
    "extrapolate_bases": "extrapolation",
    "compute_weights": "computing the entry weights",
    "update_factors": "updating the factors",
    "_update_loadings": "updating the loadings",
    "_update_noise": "updating the noise scales",
    "fit_tail_parameters": "fitting the tail parameters",
    "_normalize_parameters": "standardising the factors",
}


def _profile_calls(
    title: str, calls: Sequence[Callable[[], object]], labels: dict[str, str]
) -> Iterator[Row]:
    """Yield the cumulative time of each function in `labels`, per call and as a fraction of the total."""
    with cProfile.Profile() as profiler:
        for call in calls:
            call()
    stats = pstats.Stats(profiler).get_stats_profile()
    for function_name, label in labels.items():
        if function_name in stats.func_profiles:
            seconds = stats.func_profiles[function_name].cumtime
            fraction = seconds / stats.total_tt
            yield Row(f"{title}: {label}", f"{seconds / len(calls):.3f} s", "", f"{fraction:.0%}", "", None)


def profile_replication(rounds: int) -> Iterator[Row]:
    calls = [
        partial(run_optimized_replication, plan, replication)
        for plan in map(plan_scenario, NOISES)
        for replication in range(rounds)
    ]
    return _profile_calls("replication", calls, FUNCTION_LABELS)


def profile_pe(rounds: int) -> Iterator[Row]:
    calls = [
        partial(PE(RANKS).fit, generate_replication_data(plan_scenario(noise).scenario, 0)[0].X)
        for noise in NOISES
    ]
    return _profile_calls("PE", calls * rounds, FUNCTION_LABELS)


def profile_small_fits(rounds: int) -> Iterator[Row]:
    samples = [X for noise in NOISES for X in draw_small_samples(noise)]
    for estimator_class in (IHR, AdaptivePE):
        calls = [partial(estimator_class(RANKS).fit, X) for X in samples]
        yield from _profile_calls(estimator_class.__name__, calls * rounds, ROBUST_FUNCTION_LABELS)
