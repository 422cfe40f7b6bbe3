"""The fixture is a dump of a 0.4.0 store, with every value that 0.4.0 read from it."""

import contextlib
import dataclasses
import gzip
import io
import json
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

from mfm_sim import load_study
from mfm_sim._migrations import migrate_target
from mfm_sim.storage.store import Store

FIXTURES = Path(__file__).with_name("fixtures")
EXPECTED = json.loads(gzip.decompress((FIXTURES / "store_6cb5341.json.gz").read_bytes()))
STUDY_NUMBERS = [manifest["number"] for manifest in EXPECTED["manifests"]]


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "results.sqlite")) as database:
        database.executescript((FIXTURES / "store_6cb5341.sql").read_text("utf-8"))
    with Store(tmp_path) as opened_store:
        yield opened_store


def assert_fields_equal(actual, expected, path):
    """Compare recursively. A record may have fields that 0.4.0 lacked, but must not lose any."""
    if dataclasses.is_dataclass(actual) or hasattr(actual, "_fields"):
        for name, value in expected.items():
            assert_fields_equal(getattr(actual, name), value, f"{path}.{name}")
    elif path.endswith(".target") and expected is not None:
        assert actual == migrate_target(expected), path
    elif isinstance(actual, list | tuple):
        for index, (item, value) in enumerate(zip(actual, expected, strict=True)):
            assert_fields_equal(item, value, f"{path}[{index}]")
    else:
        assert actual == expected, path


def test_fixture_covers_outcome_fields(store):
    outcomes = [outcome for key in EXPECTED["outcomes"] for outcome in store.load_outcomes(key).values()]
    field_names = next(iter(EXPECTED["outcomes"].values()))["0"]
    assert len(field_names) == 26
    for name in field_names:
        assert len({repr(getattr(outcome, name)) for outcome in outcomes}) > 1, name


def test_fixture_covers_manifest_fields():
    for name in EXPECTED["manifests"][0]:
        assert any(manifest[name] for manifest in EXPECTED["manifests"]), name


def test_outcome_fields_preserved(store):
    for key, expected in EXPECTED["outcomes"].items():
        outcomes = store.load_outcomes(key)
        assert list(map(str, outcomes)) == list(expected)
        assert_fields_equal(list(outcomes.values()), list(expected.values()), key)


def test_manifest_fields_preserved(store):
    manifests = sorted(store.load_manifests(), key=lambda manifest: manifest.number)
    assert_fields_equal(manifests, EXPECTED["manifests"], "manifests")


def test_stored_origins_preserved(store):
    assert store.load_origins() == EXPECTED["origins"]


@pytest.mark.parametrize("number", STUDY_NUMBERS)
def test_result_tables_preserved(store, number):
    result = load_study(store.path.parent, number)
    for name, text in EXPECTED["tables"][number - 1].items():
        actual = getattr(result, name)
        if not text.strip():
            assert actual.empty, name
            continue
        expected = pd.read_csv(io.StringIO(text)).drop(columns="replay", errors="ignore")
        if (
            name in ("summary", "replications")
            and EXPECTED["manifests"][number - 1]["scenarios"][0]["assumed"]
        ):
            # 0.4.0 derived these from factor numbers that it had only assumed.
            expected = expected[~expected["metric"].str.match("exact|under|over")].reset_index(drop=True)
        actual = pd.read_csv(io.StringIO(actual.to_csv(index=False)))
        pd.testing.assert_frame_equal(actual[expected.columns], expected, rtol=1e-10, obj=name)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("number", STUDY_NUMBERS)
def test_stored_report_renders(store, cli, number):
    assert cli("report", store.path.parent, "--study", number).code == 0
    assert len(pd.read_csv("summary.csv")) == len(load_study(".", number).summary)
