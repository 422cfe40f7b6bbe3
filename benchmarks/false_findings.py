"""How often a tuned method wins, and an edit is called better or worse, when all versions are equally good.

Each trial overwrites the stored values of a real study with draws from one pool of PE's errors, and reads the
result as a report would.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mfm_sim import run_study
from mfm_sim.results.changes import compute_changes
from mfm_sim.results.leaderboard import build_leaderboard
from mfm_sim.results.results import Results
from mfm_sim.storage.outcome import Outcome
from mfm_sim.storage.store import Store

NOISES = ["gaussian", "t3", "t1"]
SETTING_COUNT = 8
METRIC = "row_distance"
SMALL_STUDY = {
    "dgp": {"p": 5, "q": 5, "T": 5, "p0": 1, "q0": 1},
    "selectors": [],
    "baseline": "pe",
    "n_jobs": 1,
}


def measure_rates(pools: dict[str, np.ndarray], replications: int, trial_count: int) -> tuple[float, float]:
    """Return the rates of studies with a win of the tuned method, and with any finding on the edit."""
    rng, has_win, has_finding = np.random.default_rng(replications), [], []
    with TemporaryDirectory() as directory:
        grid = {"noise": list(pools), "estimator.alpha_pca.alpha": list(range(SETTING_COUNT))}
        for max_iter in (1, 2):
            estimators = [{"name": "pe", "max_iter": max_iter}, "alpha_pca"]
            run_study(
                out=directory, grid=grid, estimators=estimators, replications=replications, **SMALL_STUDY
            )
        with Store(Path(directory)) as store:
            manifests = store.load_manifests()
            noises = {
                method.key: scenario.noise.name
                for study in manifests
                for scenario, method in study.scenario_methods
            }
            for _ in range(trial_count):
                store.add_outcomes(
                    (key, index, Outcome({METRIC: value, "seconds": 1.0}))
                    for key, noise in noises.items()
                    for index, value in enumerate(rng.choice(pools[noise], replications).tolist())
                )
                results = Results(store, manifests[0])
                standings = build_leaderboard(results, results.get_metric(METRIC)).standings.set_index(
                    "method"
                )
                has_win.append(standings.loc["alpha_pca(tuned)", "wins"] > 0)
                (change,) = compute_changes(store, results).methods
                has_finding.append(change.overall.sign != 0 or (change.rows["outcome"] != "tie").any())
    return float(np.mean(has_win)), float(np.mean(has_finding))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.false_findings", description=__doc__)
    parser.add_argument("--pool", type=int, default=1000, help="replications per noise distribution")
    parser.add_argument("--trials", type=int, default=1000)
    options = parser.parse_args()
    study = run_study(
        grid={"noise": NOISES}, estimators=["pe"], selectors=[], replications=options.pool, seed=1
    )
    values = study.replications[study.replications["metric"] == METRIC]
    pools = {noise: group["value"].to_numpy() for noise, group in values.groupby("noise", sort=False)}
    print("| scenarios | replications | tuned method wins | edit is better or worse |\n|---|--:|--:|--:|")
    for noises in (["t3"], NOISES):
        for replications in (20, 100):
            rates = measure_rates({noise: pools[noise] for noise in noises}, replications, options.trials)
            print(f"| {', '.join(noises)} | {replications} | {rates[0]:.1%} | {rates[1]:.1%} |", flush=True)


if __name__ == "__main__":
    main()
