"""A serialized experiment contains resolver results, and no unused environment variable."""

from pathlib import Path

import pytest

from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.config.serialize import build_experiment_settings, dump_yaml

SEED = "'${oc.decode:${oc.env:SEED,0}}'"
SECRET = "'${oc.env:SECRET}'"


def extract_settings(configs):
    return [
        (config.seed, config.dgp, config.estimators, config.names, config.estimator.get("pe"))
        for config in configs
    ]


@pytest.fixture
def check_round_trip(tmp_path, monkeypatch):
    """Return a function that serializes an experiment and checks it without the environment variables."""

    def serialize_experiment(text, **axes):
        monkeypatch.chdir(tmp_path)
        Path("custom.yaml").write_text(text)
        with monkeypatch.context() as patch:
            for name, value in {"SEED": "7", "SECRET": "secret-value", "INTERPOLATION": "${no}"}.items():
                patch.setenv(name, value)
            configs = expand_configs({"experiment": ["custom.yaml"], **axes}, Catalog())
        settings = build_experiment_settings(configs, Catalog())
        Path("study.yaml").write_text(serialized := dump_yaml(settings))
        assert "secret-value" not in serialized
        assert "oc.env" not in serialized
        assert "now:" not in serialized
        assert extract_settings(
            expand_configs({"experiment": ["study.yaml"]}, Catalog())
        ) == extract_settings(configs)
        return settings

    return serialize_experiment


def test_resolvers_evaluated_interpolations_preserved(check_round_trip):
    settings = check_round_trip(
        f"seed: {SEED}\ndgp: {{q: '${{dgp.p}}', T: '${{oc.select:dgp.p}}'}}\ngrid: {{dgp.p: [9, {SEED}]}}\n"
        "names: {pe: 'at ${now:%H-%M-%S-%f}', mse: '${oc.env:INTERPOLATION}'}"
    )
    assert settings["seed"] == 7
    assert settings["grid"] == {"dgp.p": [9, 7]}
    assert settings["dgp"] == {"q": "${dgp.p}", "T": "${oc.select:dgp.p}"}


@pytest.mark.parametrize(
    ("text", "axes"),
    [
        (f"seed: {SECRET}", {"seed": [3]}),
        (f"seed: {SECRET}\ngrid: {{seed: [1, 2]}}", {}),
        (f"out: {SECRET}", {}),
        (f"estimator: {{ihr: {{tol: {SECRET}}}, pe: {{max_iter: {SEED}}}}}", {}),
        (
            f"variants: {{v: {{a: {{seed: {SEED}}}, b: {{seed: {SECRET}}}}}}}\ngrid: {{v: [a, b]}}",
            {"v": ["a"]},
        ),
    ],
)
def test_unused_environment_variable_omitted(check_round_trip, text, axes):
    check_round_trip(text, **axes)


@pytest.mark.parametrize(
    "text",
    ["dgp: {T: CALL}", "estimator: {pe: {max_iter: CALL}}", "estimators: [{name: pe, max_iter: CALL}]"],
)
def test_resolver_evaluated_per_point(check_round_trip, text):
    call = "'${oc.decode:${oc.env:UNSET,${dgp.p}}}'"
    check_round_trip(text.replace("CALL", call) + "\ngrid: {dgp.p: [8, 9], seed: [1, 2]}")


@pytest.mark.parametrize("value", [r"C:\${name}", r"a\\${b}\c", "\\"])
def test_backslash_before_interpolation(check_round_trip, monkeypatch, value):
    monkeypatch.setenv("TEXT", value)
    check_round_trip(r"names: {pe: '${oc.env:TEXT}', mse: 'a\\${name}', opmax: 'b\${name} ${oc.env:SEED}'}")
