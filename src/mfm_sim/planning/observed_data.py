"""Scenarios built from a user's data file: its held-out periods, or a model calibrated to it."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfm_sim._text import print_notice
from mfm_sim._validation import validate_boolean, validate_integer, validate_list
from mfm_sim.adapters.observed_data import SeededMethod
from mfm_sim.config.catalog import Settings
from mfm_sim.config.schema import Config
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators.cross_validation import cv_factors
from mfm_sim.estimators.rank_selection import resolve_max_ranks, validate_factor_numbers
from mfm_sim.exceptions import InputError
from mfm_sim.fitting.base import fit_and_normalize
from mfm_sim.fitting.calibration import CalibratedModel, Calibration
from mfm_sim.fitting.preparation import FitOptions, interpolate_and_scale, select_and_transform
from mfm_sim.fitting.validation import BASELINES, BASELINES_BY_TASK, HeldOutPeriods, get_validation_task
from mfm_sim.io.reader import read_series
from mfm_sim.isolation.loader import load_component
from mfm_sim.planning.study import HoldoutPeriods, Replications, SamplingUnit, Scenario
from mfm_sim.plugins.component import Component, Inputs, load_builtin_code, to_canonical_json
from mfm_sim.plugins.fingerprint import hash_parts
from mfm_sim.plugins.signatures import UnknownSettingError

CALIBRATED_TARGET, HELD_OUT_TARGET = (
    f"{model_class.__module__}.{model_class.__name__}" for model_class in (CalibratedModel, HeldOutPeriods)
)

_READER_KEYS = list(inspect.signature(read_series).parameters)[1:]
_PREPROCESSING_KEYS = ["start", "end", "min_coverage", "transform"]
_MODEL_KEYS = {
    CALIBRATED_TARGET: ["method", "T", "p0", "q0", "noise_scale", "block_length", "standardize"],
    HELD_OUT_TARGET: ["folds", "hidden", "horizon", "n_factors", "r_max", "standardize"],
}


def convert_validation_config(config: Config) -> Config:
    """Rewrite a validation config so that its data file is the model and its baselines are plug-ins."""
    if config.study != "validate":
        return config
    for key in ("selectors", "metrics", "target_se", "artefacts"):
        if getattr(config, key):
            raise InputError(
                f"{key} belongs to simulations; experiment=validate ranks estimators on data.file"
            )
    if config.center != "none":
        raise InputError("center belongs to simulations; experiment=validate centres every series itself")
    settings, task = dict(config.validate), get_validation_task(config.leaderboard)
    baselines = (
        BASELINES_BY_TASK[task] if validate_boolean("validate.baselines", settings.pop("baselines")) else []
    )
    horizon = validate_integer("validate.horizon", settings.pop("horizon"), 1)
    if task == "forecast":
        settings["horizon"] = horizon
    model = {
        "name": "validate",
        "_target_": HELD_OUT_TARGET,
        "n_factors": config.n_factors,
        "r_max": config.r_max,
    }
    plugins = validate_list("plugin", config.plugin) + [
        {"name": name, "_target_": BASELINES[name]} for name in baselines
    ]
    return replace(config, dgp=model | settings | config.data, plugin=plugins)


class FileScenarioBuilder:
    """Builds scenarios from data files, caching each file's contents and each calibration."""

    def __init__(self, resolve_estimator: Callable[..., Component]) -> None:
        self._resolve_estimator = resolve_estimator
        self._cache: dict[str, Any] = {}

    def _get_or_compute(self, key: list[Any], compute: Callable[[], Any]) -> Any:
        if (cache_key := to_canonical_json(key)) not in self._cache:
            self._cache[cache_key] = compute()
        return self._cache[cache_key]

    def _load_series(self, path: Path, read_options: Settings) -> tuple[MatrixSeries, str]:
        """Return the preprocessed series, and a hash of the raw data.

        The hash seeds the draws. It is computed before any transform, whose last bit may differ between
        processors.
        """
        raw_series = read_series(
            path, **{key: value for key, value in read_options.items() if key in _READER_KEYS}
        )
        print_notice("Read {}: {} periods of {} x {}.".format(raw_series.source, *raw_series.shape))
        labels = to_canonical_json([raw_series.times, raw_series.row_labels, raw_series.col_labels])
        steps = FitOptions(
            **{key: value for key, value in read_options.items() if key in _PREPROCESSING_KEYS}
        )
        return select_and_transform(raw_series, steps, print_notice)[0], hash_parts(
            [raw_series.values.tobytes(), labels]
        )[:16]

    def _calibrate_model(
        self, series: MatrixSeries, model_settings: Settings, standardize: Any
    ) -> tuple[Calibration, Component]:
        values, _ = interpolate_and_scale(series, FitOptions(standardize=standardize), lambda _: None)
        data, explicit_ranks = Observations(values), [model_settings.get("p0"), model_settings.get("q0")]
        selected_ranks = cv_factors(data).n_factors if None in explicit_ranks else explicit_ranks
        ranks = validate_factor_numbers(
            [
                selected_rank if rank is None else rank
                for rank, selected_rank in zip(explicit_ranks, selected_ranks, strict=True)
            ],
            series.shape[1],
            series.shape[2],
            name="dgp",
        )
        method = self._resolve_estimator(model_settings["method"], {}, series.shape, ranks)
        return Calibration.from_fit(values, fit_and_normalize(SeededMethod(method), data, ranks)), method

    def build_scenario(self, settings: Settings, seed: int) -> Scenario:
        """Build the scenario from `file`, the flags of `mfm-sim fit`, and the model's own settings."""
        target = settings["_target_"]
        section = "dgp" if target == CALIBRATED_TARGET else "data"
        valid_keys = ["file", "folder", *_READER_KEYS, *_PREPROCESSING_KEYS, *_MODEL_KEYS[target]]
        for key in settings.keys() - {"name", "_target_", *valid_keys}:
            raise UnknownSettingError(section, key, valid_keys)
        if not settings.get("file"):
            raise InputError(f"set {section}.file to the path of your data")
        directory = str(settings.get("folder") or ".")
        path = Path(directory, Path(str(settings["file"])).expanduser()).expanduser().absolute()
        read_options = {
            key: value
            for key, value in settings.items()
            if key in (*_READER_KEYS, *_PREPROCESSING_KEYS) and value is not None
        }
        model_settings = {key: settings[key] for key in _MODEL_KEYS[target] if key in settings}
        if model_settings.get("standardize") is not None:
            validate_boolean(f"{section}.standardize", model_settings["standardize"])
        series, digest = self._get_or_compute(
            [str(path), read_options], lambda: self._load_series(path, read_options)
        )
        length, p, q = series.shape
        if target == CALIBRATED_TARGET:
            standardize = model_settings.pop("standardize", None)
            calibration_key = [
                str(path),
                read_options,
                standardize,
                model_settings["method"],
                model_settings.get("p0"),
                model_settings.get("q0"),
            ]
            calibration, method = self._get_or_compute(
                calibration_key, lambda: self._calibrate_model(series, model_settings, standardize)
            )
            if standardize is not None:
                read_options = read_options | {"standardize": standardize}
            ranks = calibration.factors.shape[1:]
            model_settings |= {
                "p0": ranks[0],
                "q0": ranks[1],
                "T": validate_integer(
                    "dgp.T", length if model_settings.get("T") is None else model_settings["T"], 1
                ),
            }
            if model_settings.get("block_length") is None:
                model_settings["block_length"] = round(length ** (1 / 3))
            arguments, length = {"calibration": calibration}, model_settings["T"]
            dependency_hashes = method.dependency_hashes | {
                "the calibration": hash_parts([calibration.residuals.tobytes()])
            }
        else:
            resolve_max_ranks(model_settings["r_max"], p, q)
            if model_settings["n_factors"] in (None, "cv"):
                ranks, model_settings["n_factors"] = (1, 1), None
            else:
                ranks = validate_factor_numbers(model_settings["n_factors"], p, q)
                model_settings["n_factors"] = list(ranks)
            arguments = {"values": series.values}
            dependency_hashes = {"the prepared data": hash_parts([series.values.tobytes()])}
        inputs = Inputs(str(path), digest, arguments, dependency_hashes)
        params = {"file": path.name, "reading": read_options} | model_settings
        model = replace(load_component(str(settings["name"]), target), params=params, inputs=inputs)
        instance = load_builtin_code(model).function(
            **model.build_arguments()
        )  # Building the model checks its settings.
        sampling_unit: SamplingUnit = Replications()
        if target == HELD_OUT_TARGET:
            sampling_unit = HoldoutPeriods(
                [(int(fold[0]), int(fold[-1]) + 1) for fold in instance.list_fold_periods()],
                instance.horizon > 0,
            )
        unused_noise = load_component(
            "resampled" if target == CALIBRATED_TARGET else "observed", "mfm_sim.Gaussian"
        )
        has_missing = series.n_missing > 0
        return Scenario(
            model, unused_noise, seed, (length, p, q), ranks, model.identity, has_missing, sampling_unit
        )
