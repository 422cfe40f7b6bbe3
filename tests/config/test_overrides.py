"""A setting has the same effect in a file, the CLI and the Python API, or is rejected."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings, strategies as st

from mfm_sim import InputError, run_study
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.config.overrides import parse_assignments, parse_overrides
from tests.studies import INVALID_INPUTS, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
STUDIES = INVALID_INPUTS / "studies"


def expand_arguments(*arguments):
    return expand_configs(parse_overrides(list(arguments), True, Catalog()), Catalog())


def expand_file(directory, text, *arguments):
    (directory / "custom.yaml").write_text(text)
    return expand_arguments("experiment=custom.yaml", *arguments)


def get_scenario_keys(study):
    return [(plan.scenario.identity, plan.scenario.seed, plan.variants) for plan in study.scenario_plans]


def make_literal_strategy(numbers, *formats):
    """Return a strategy for (source text, value) pairs."""
    texts = st.builds(str.format, st.sampled_from(formats), numbers)
    return texts.map(lambda text: (text, int(text) if text.isdecimal() else float(text)))


@settings(
    max_examples=10, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    seed=make_literal_strategy(st.integers(0, 300), "{}", "{:04d}"),
    lengths=st.lists(make_literal_strategy(st.integers(8, 70), "{}", "{:03d}"), min_size=1, max_size=2),
    scale=make_literal_strategy(st.floats(0.01, 9), "{:.2f}", "{:.1e}", "{:.0e}"),
    names=st.lists(
        st.sampled_from(["1.1", "1.10", "01", "no", "on", "a", "1e3"]), min_size=2, max_size=3, unique=True
    ),
    flag=st.sampled_from([("yes", True), ("off", False), ("true", True)]),
)
def test_file_cli_api_equivalent(tmp_path, seed, lengths, scale, names, flag):
    variant_settings = {name: {"dgp.p": 9 + index} for index, name in enumerate(names)}
    variants = (
        "{case: {"
        + ", ".join(f"{name}: {{dgp.p: {variant['dgp.p']}}}" for name, variant in variant_settings.items())
        + "}}"
    )
    cases, periods = ",".join(names), ",".join(text for text, _ in lengths)
    text = f"""
        seed: {seed[0]}
        selectors: []
        dgp: {{name: general, noise_scale: {scale[0]}, shared_radius: {flag[0]}}}
        variants: {variants}
        grid: {{case: [{cases}], dgp.T: [{periods}]}}
    """
    arguments = [
        f"seed={seed[0]}",
        "selectors=[]",
        f"variants={variants}",
        f"case={cases}",
        f"dgp.T={periods}",
    ]
    arguments += [f"dgp={{name:general,noise_scale:{scale[0]}}}", f"dgp={{shared_radius:{flag[0]}}}"]
    with (
        mock.patch("mfm_sim.api.study.simulate_study", side_effect=StopIteration) as simulate_mock,
        pytest.raises(StopIteration),
    ):
        run_study(
            seed=seed[1],
            selectors=[],
            dgp={"name": "general", "noise_scale": scale[1], "shared_radius": flag[1]},
            variants={"case": variant_settings},
            grid={"case": names, "dgp.T": [value for _, value in lengths]},
        )
    expected = get_scenario_keys(simulate_mock.call_args[0][0])
    assert len(expected) == len(names) * len({value for _, value in lengths})
    assert get_scenario_keys(prepare_study(expand_file(tmp_path, text), Catalog())) == expected
    assert get_scenario_keys(prepare_study(expand_arguments(*arguments), Catalog())) == expected


def test_padded_numbers_are_decimal():
    configs = expand_arguments(f"experiment={STUDIES}/padded_numbers.yaml")
    assert [(config.dgp["T"], config.seed) for config in configs] == [(20, 123), (50, 123), (100, 123)]


def test_numeric_names_stay_distinct(cli, tmp_path):
    (tmp_path / "published.csv").write_text("setting,metric,value\n1.10,mse,80\n1.1,mse,0.0002\n")
    table_override = "tables.b={metrics:[mse],where:{setting:1.10}}"
    assert (
        cli(
            "run",
            f"experiment={STUDIES}/dotted_names.yaml",
            table_override,
            "published.file=published.csv",
            "out=o",
        ).code
        == 0
    )
    table, filtered, comparison = (
        pd.read_csv(f"o/{name}.csv", dtype={"setting": str})
        for name in ("tables/a", "tables/b", "comparison")
    )
    assert dict(zip(table["setting"], table["noise_scale"], strict=True)) == {
        "1.1": 0.01,
        "1.2": 1,
        "1.10": 5,
    }
    assert list(filtered["noise_scale"]) == [5]
    assert comparison["ours"][0] > 10 > 0.01 > comparison["ours"][1]


def test_boolean_literals_as_names():
    (config,) = expand_arguments(f"experiment={STUDIES}/yes_no.yaml", "outliers=no")
    assert (config.chosen, config.noise["name"]) == ({"outliers": "no"}, "gaussian")


def test_boolean_literals_set_flags(tmp_path):
    (tmp_path / "m.py").write_text(
        "def m(X, n_factors, required, flag=True, text='a', quoted=None): return {'x': 1}"
    )
    text = """
        verify: off
        estimators: [{_target_: m.py:m, required: yes, flag: no, text: no, quoted: 'no'}]
        figures: {a: {kind: qq, metric: x, standardize: yes}}
        names: {pe: '1e-3', mse: 1.10}
    """
    (config,) = expand_file(tmp_path, text.replace("m.py:m", "'m.py:m'"))
    assert (config.verify, config.figures["a"]["standardize"]) == (False, True)
    assert config.names == {"pe": "1e-3", "mse": "1.10"}
    params = prepare_study([config], Catalog()).scenario_plans[0].methods[0].component.params
    assert params == {"required": True, "flag": False, "text": "no", "quoted": "no"}
    assert parse_assignments(["a=020", "b.c=1e-3", "d=[1,2]"]) == {"a": 20, "b": {"c": 0.001}, "d": [1, 2]}


def test_parent_file_parsed_identically(tmp_path):
    (tmp_path / "conf" / "parts").mkdir(parents=True)
    (tmp_path / "conf" / "parts" / "base.yaml").write_text("# @package _global_\nseed: 010\n")
    (tmp_path / "conf" / "custom.yaml").write_text("defaults: [/parts/base, _self_]\n")
    assert expand_configs({"experiment": ["custom"]}, Catalog(tmp_path / "conf"))[0].seed == 10


@pytest.mark.parametrize(
    "name, pattern",
    [
        ("colon_range", r"dgp\.T .*integer"),
        ("variant_overridden", r"setting=A .*setting=B .*dgp\.T"),
        ("sweeper_params", r"hydra\.sweeper\.params\.dgp\.T"),
        ("endless_aliases", "aliases .*500,000"),
        ("endless_references", "(references|interpolations) .*500,000"),
    ],
)
def test_ineffective_settings_rejected(cli, name, pattern):
    result = cli("run", "-m", f"experiment={STUDIES}/{name}.yaml")
    assert result.code == 2
    assert re.search(pattern, result.err)


def test_recursive_alias_rejected(tmp_path):
    with pytest.raises(InputError, match="aliases"):
        expand_file(tmp_path, "names: &a {b: *a}")


@pytest.mark.parametrize(
    "sweep, expected",
    [
        ("range(0.1,0.5,0.1)", [0.1, 0.2, 0.3, 0.4]),
        ("range(0,0.9,0.3)", [0, 0.3, 0.6]),
        ("range(3)", [0, 1, 2]),
        ("sort(range(10,25,10),reverse=true)", [20, 10]),
    ],
)
def test_range_values_are_exact(sweep, expected):
    assert [config.dgp["phi"] for config in expand_arguments(f"dgp.phi={sweep}")] == expected


def test_mapping_overrides_merged():
    (config,) = expand_arguments("dgp=weak", "dgp={p:10}", "dgp={q:12}")
    assert [config.dgp[key] for key in ("name", "p", "q")] == ["weak", 10, 12]


def test_sweep_error_suggests_grid(cli):
    exit_code, _, error = cli("run", "-m", "noise=gaussian,t", "noise.df=3,5")
    assert exit_code == 2
    assert "at noise=gaussian noise.df=3" in error
    assert len(expand_arguments(error.rsplit('"', 2)[1])) == 3


@pytest.mark.parametrize("model, coefficient", [("paper", "dgp.psi"), ("general", "dgp.noise_ar")])
def test_common_draws_pair_scenarios(model, coefficient):
    def first_loading(sample, estimate):
        return sample.row_loadings[0, 0] + sample.factors[-1, 0, 0]

    def first_error(sample, estimate):
        return (sample.X - sample.row_loadings @ sample.factors @ sample.col_loadings.T)[-1, 0, 0]

    grid = {"dgp.noise_scale": [1, 2], coefficient: [0, 1e-9]}
    options = {"dgp": {"name": model}, "grid": grid, "metrics": [first_loading, first_error], "verify": False}
    common, independent = (
        run_small_study(common_draws=flag, replications=2, **options) for flag in (True, False)
    )
    assert [len({*get_metric_values(result, "pe", "first_loading")}) for result in (common, independent)] == [
        2,
        8,
    ]
    errors = get_metric_values(common, "pe", "first_error").reshape(4, 2)
    np.testing.assert_allclose(errors, errors[0] * [[1], [1], [2], [2]], rtol=1e-6)


def test_common_draws_group_test(tmp_path):
    """Cells that share random draws count once in the group test."""
    scales = [round(1 + step / 100, 2) for step in range(12)]
    options = {"grid": {"dgp.noise_scale": scales}, "replications": 10, "common_draws": True}
    simulated = run_small_study(**options).summary.query("metric == 'mse'")
    published_columns = {
        "dgp.noise_scale": scales,
        "metric": "mse",
        "value": (simulated["mean"] + 2 * simulated["mcse"]).to_numpy(),
    }
    pd.DataFrame(published_columns).to_csv(tmp_path / "published.csv", index=False)
    result = run_small_study(**options, published={"file": "published.csv", "replications": 1000})
    assert abs(result.comparison_groups["z"][0]) <= result.comparison["z"].abs().max() < 3


def test_experiment_filename_special_characters(tmp_path):
    (tmp_path / "My study (1).YAML").write_text("seed: 7")
    assert expand_arguments("experiment=My study (1).YAML")[0].seed == 7
