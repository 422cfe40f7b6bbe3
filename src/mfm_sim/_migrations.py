"""The names that released stores and pickles hold, and where those objects are now.

A stored class whose module still exists keeps its name there, and every stored class keeps its field names.
"""

from functools import partial
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_PREFIX = "mfm_sim."
MOVED_NAMES = {
    "dgp.sample:Sample": "dgp.base:Sample",
    "dgp.sample:TensorSample": "dgp.base:TensorSample",
    "dgp.signal:Signal": "dgp.base:Signal",
    "dgp.untidy:GapsModel": "dgp.paper:GapsModel",
    "dgp.untidy:HeteroskedasticModel": "dgp.paper:HeteroskedasticModel",
    "dgp.untidy:LevelsModel": "dgp.paper:LevelsModel",
    "empirical.analysis:Analysis": "fitting.base:Fit",
    "empirical.assessment:Assessment": "api.legacy_fit_result:Record",
    "empirical.calibration:CalibratedModel": "fitting.calibration:CalibratedModel",
    "empirical.estimator:Analysis": "fitting.base:Fit",
    "empirical.estimator:Fit": "fitting.base:Fit",
    "empirical.fit.explained:Explained": "fitting.diagnostics:ExplainedVariation",
    "empirical.fit.forecasting:Forecast": "fitting.forecast_result:Forecast",
    "empirical.fit.forecasting:Restoration": "fitting.forecast_result:InverseTransform",
    "empirical.fit.hidden_cells:Trial": "fitting.diagnostics:HoldoutScore",
    "empirical.fit.pipeline:_filled": "fitting.pipeline:_impute_from_fit",
    "empirical.fit.result:FitResult": "fitting.result:FitResult",
    "empirical.outlook:Outlook": "api.legacy_fit_result:Record",
    "empirical.result:FitResult": "api.legacy_fit_result:FitResult",
    "empirical.validation:HeldOutPeriods": "fitting.validation:HeldOutPeriods",
    "empirical.validation:last_value": "fitting.validation:last_value",
    "empirical.validation:series_ar": "fitting.validation:series_ar",
    "empirical.validation:series_mean": "fitting.validation:series_mean",
    "empirical.validation:vector_pca": "fitting.validation:vector_pca",
    "errors:InputError": "exceptions:InputError",
    "errors:RunError": "exceptions:RunError",
    "methods.adaptive_pe.estimator:AdaptivePE": "estimators.adaptive_pe:AdaptivePE",
    "methods.adaptive_pe.precisions:Multipliers": "estimators._variational:Multipliers",
    "methods.adaptive_pe.student_model:StudentModel": "estimators.adaptive_pe:StudentModel",
    "methods.adaptive_pe.variational:Fit": "estimators._variational:VariationalFit",
    "methods.adaptive_pe:AdaptivePE": "estimators.adaptive_pe:AdaptivePE",
    "methods.alpha_pca:AlphaPCA": "estimators.alpha_pca:AlphaPCA",
    "methods.alpha_pca:_Moments": "estimators.alpha_pca:_Moments",
    "methods.alpha_pca:alpha_er": "estimators.alpha_pca:alpha_er",
    "methods.autocov:AutoCov": "estimators.autocov:AutoCov",
    "methods.autocov:autocov_er": "estimators.autocov:autocov_er",
    "methods.huber_pe:HuberPE": "estimators.huber_pe:HuberPE",
    "methods.huber_pe:huber_er": "estimators.huber_pe:huber_er",
    "methods.ihr:IHR": "estimators.ihr:IHR",
    "methods.kendall:MRTS": "estimators.mrts:MRTS",
    "methods.kendall:mker": "estimators.mrts:mker",
    "methods.monitoring.monitor:Monitor": "estimators.monitoring.monitor:Monitor",
    "methods.monitoring.monitor:Monitoring": "estimators.monitoring.monitor:Monitoring",
    "methods.monitoring.monitor:monitor": "estimators.monitoring.monitor:monitor",
    "methods.mpca:MPCA": "estimators.mpca:MPCA",
    "methods.mpca:mer_f": "estimators.mpca:mer_f",
    "methods.mpca:mer_op": "estimators.mpca:mer_op",
    "methods.pairwise:PairwisePCA": "estimators.pairwise_pca:PairwisePCA",
    "methods.pairwise:pairwise_er": "estimators.pairwise_pca:pairwise_er",
    "methods.pe:PE": "estimators.pe:PE",
    "methods.pe:iter_er": "estimators.pe:iter_er",
    "methods.pe:iter_er_yu": "estimators.pe:iter_er_yu",
    "methods.rmfa:RMFA": "estimators.rmfa:RMFA",
    "methods.sequential:sequential_test": "estimators.sequential_test:sequential_test",
    "methods.shared.cross_validation:HeldOutSelection": "estimators.cross_validation:HeldOutSelection",
    "methods.shared.cross_validation:cv_factors": "estimators.cross_validation:cv_factors",
    "methods.shared.precisions:Multipliers": "estimators._variational:Multipliers",
    "methods.shared.ratios:Selection": "estimators.rank_selection:Selection",
    "methods.shared.student_model:StudentModel": "estimators.adaptive_pe:StudentModel",
    "methods.shared.units:Units": "estimators._scaling:RobustScaling",
    "methods.shared.variational:Fit": "estimators._variational:VariationalFit",
    "metrics.errors:subspace_distance": "metrics.losses:subspace_distance",
    "metrics.estimate:Estimate": "metrics.losses:Estimate",
    "metrics.estimate:TensorEstimate": "metrics.losses:TensorEstimate",
    "plugins.calls.refitting:_refit": "adapters.intervals:_refit_component",
    "plugins.calls.refitting:_refit_builtin": "adapters.intervals:_refit_builtin",
    "plugins.calls.refitting:_refit_here": "adapters.intervals:_refit_in_process",
    "plugins.identity.bundle:Bundle": "plugins.bundle:Bundle",
    "plugins.identity.bundle:Source": "plugins.bundle:Source",
    "plugins.python.snapshot:_cached": "isolation.pickling:_wrap_in_cache",
    "plugins.python.snapshot:_fill": "isolation.pickling:_populate_module",
    "plugins.python.snapshot:_made_afresh": "isolation.pickling:_import_attribute",
    "plugins.python.snapshot:_module_shell": "isolation.pickling:_create_module",
    "plugins.python.snapshot:_same": "isolation.pickling:_return_unchanged",
    "plugins.refitting:_refit": "api.legacy_fit_result:Record",
    "plugins.refitting:refit_builtin": "api.legacy_fit_result:Record",
    "study.plan.design:Scenario": "planning.study:Scenario",
    "study.plan.units:Draws": "planning.study:Replications",
    "study.plan.units:Periods": "planning.study:HoldoutPeriods",
    "study.results.manifest:CodeRecord": "storage.manifest:CodeRecord",
    "study.results.manifest:Manifest": "storage.manifest:Manifest",
    "study.results.manifest:MethodRecord": "storage.manifest:MethodRecord",
    "study.results.manifest:ScenarioRecord": "storage.manifest:ScenarioRecord",
    "study.results.project:Project": "storage.manifest:Project",
}


def migrate_target(target: str) -> str:
    """Return the current form of a stored `_target_`, which has "." or ":" before its last name."""
    separator = ":" if ":" in target else "."
    module, _, name = target.removeprefix(_PREFIX).rpartition(separator)
    if target.startswith(_PREFIX) and f"{module}:{name}" in MOVED_NAMES:
        return _PREFIX + MOVED_NAMES[f"{module}:{name}"].replace(":", separator)
    return target


def _load_moved_name(module_name: str, name: str) -> Any:
    target = f"{module_name}:{name}"
    if migrate_target(target) == target:
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
    return resolve_name(migrate_target(target))


class MovedModuleFinder:
    """A finder and loader for `sys.meta_path`, through which pickle imports the modules of `MOVED_NAMES`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith(_PREFIX):
            prefixes = tuple(name.removeprefix(_PREFIX) + separator for separator in ".:")
            if any(old_name.startswith(prefixes) for old_name in MOVED_NAMES):
                return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_load_moved_name, module.__name__)
