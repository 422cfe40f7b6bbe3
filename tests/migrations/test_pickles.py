"""Each fixture holds objects that a release pickled, with the values that they had in that release."""

import gzip
import io
import pickle
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim._migrations import MOVED_NAMES, migrate_target

FIXTURES = Path(__file__).with_name("fixtures")


def load_fixture(name, release):
    return pickle.loads(gzip.decompress((FIXTURES / f"{name}_{release}.pickle.gz").read_bytes()))


def assert_tables_equal(result, expected_tables):
    for name, text in expected_tables.items():
        actual = pd.read_csv(io.StringIO(getattr(result, name).to_csv()))
        pd.testing.assert_frame_equal(actual, pd.read_csv(io.StringIO(text)), rtol=1e-10, obj=name)


@pytest.mark.parametrize(
    "target",
    [
        "mfm_sim.empirical.calibration.CalibratedModel",
        "mfm_sim.empirical.validation.HeldOutPeriods",
        "mfm_sim.empirical.validation:series_mean",
        "mfm_sim.empirical.validation:vector_pca",
        "mfm_sim.empirical.validation:last_value",
        "mfm_sim.empirical.validation:series_ar",
        "mfm_sim.methods.adaptive_pe:AdaptivePE",
    ],
)
def test_stored_target_resolves(target):
    migrated_target = migrate_target(target)
    assert migrated_target != target
    assert (":" in migrated_target) == (":" in target)
    assert callable(resolve_name(migrated_target))


@pytest.mark.parametrize(
    "target", ["mfm_sim.PE", "mfm_sim.estimators.pe:PE", "methods.pe:PE", "plugin.py:fit"]
)
def test_other_targets_unchanged(target):
    assert migrate_target(target) == target


@pytest.mark.parametrize("current_name", sorted(set(MOVED_NAMES.values())))
def test_current_name_resolves(current_name):
    assert callable(resolve_name(f"mfm_sim.{current_name}"))


@pytest.mark.parametrize(("legacy_name", "current_name"), MOVED_NAMES.items())
def test_legacy_name_unpickles(legacy_name, current_name):
    module_name, attribute = legacy_name.split(":")
    payload = f"cmfm_sim.{module_name}\n{attribute}\n.".encode()  # protocol 0: GLOBAL, STOP
    assert pickle.loads(payload) is resolve_name(f"mfm_sim.{current_name}")


def test_unknown_legacy_name_rejected():
    with pytest.raises(AttributeError, match="UnknownClass"):
        pickle.loads(b"cmfm_sim.methods.pe\nUnknownClass\n.")


@pytest.mark.parametrize("release", ["42a9c88", "88937ce", "6cb5341"])
def test_legacy_fit_results_load(release):
    for result, tables, attributes in load_fixture("fit_results", release):
        assert type(result) is m.FitResult
        assert_tables_equal(result, tables)
        assert {name: getattr(result, name) for name in attributes} == attributes
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        if release == "42a9c88":
            with pytest.raises(m.InputError, match="`filled`"):
                _ = result.filled
        elif "filled" not in tables:
            assert len(result.filled) == result.series.values.size


def test_legacy_estimators_load():
    records = load_fixture("estimators", "6cb5341")
    assert len({type(estimator) for estimator, *_ in records}) == 10
    for estimator, params, attributes, X, factors, reconstruction in records:
        assert type(estimator) is getattr(m, type(estimator).__name__)
        assert estimator.get_params() == params
        for name, expected in attributes.items():
            actual = getattr(estimator, name)
            np.testing.assert_equal(actual._asdict() if hasattr(actual, "_asdict") else actual, expected)
        np.testing.assert_allclose(estimator.transform(X), factors, atol=1e-6)
        np.testing.assert_allclose(estimator.inverse_transform(factors), reconstruction, atol=1e-10)


@pytest.mark.filterwarnings("ignore:model warning")
@pytest.mark.parametrize("release", ["071a080", "6cb5341"])
def test_legacy_study_results_load(release):
    for result, tables, X in load_fixture("study_results", release):
        assert type(result) is m.StudyResult
        assert_tables_equal(result, tables)
        assert "summary" in repr(result)
        for copy in (result, pickle.loads(pickle.dumps(result))):
            np.testing.assert_allclose(copy.sample(result.summary["scenario"][0], 1).X, X, rtol=1e-10)
