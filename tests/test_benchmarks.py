"""The benchmarks use private code of mfm_sim, so these tests detect changes that break them."""

import pkgutil
import re

import numpy as np
import pytest

from benchmarks import profiling, speed, timed_command, verdicts
from benchmarks.timing import summarize_speedups
from tests.studies import ROOT


def test_timed_replication_runs():
    plan = speed.plan_scenario("t3", **{"dgp.p": 10, "dgp.q": 10})
    speed.run_optimized_replication(plan, 0)
    assert speed.generate_replication_data(plan.scenario, 0)[0].X.shape == (30, 10, 10)


def test_speedup_robust_to_outlier():
    cases = [{"measured": 1, "baseline": seconds} for seconds in (2, 2, 12)]
    row = summarize_speedups("PE", cases, "competitor", 3)
    assert (row.ratio, row.meets_target) == ("2.0x faster (2.0 to 12.0)", False)


@pytest.mark.parametrize("method_count", [2, 10])
def test_false_loss_rate_bounded(method_count):
    pool = np.random.default_rng(0).uniform(size=4000)
    assert 0 < verdicts.measure_false_loss_rate(pool, "row_distance", np.inf, method_count, 20, 250) <= 0.05


def test_profiled_functions_exist():
    """The profiler silently omits the row of a function that was renamed."""
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    profiled_names = {*profiling.FUNCTION_LABELS, *profiling.ROBUST_FUNCTION_LABELS}
    assert profiled_names - set(re.findall(r"def (\w+)\(", source)) == set()


@pytest.mark.parametrize("target", timed_command.STAGE_LABELS)
def test_timed_stage_exists(target):
    assert callable(pkgutil.resolve_name(target))
