"""Reading a `FitResult` that an earlier release pickled. `_migrations` maps its class names here."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NoReturn

from mfm_sim.exceptions import InputError
from mfm_sim.fitting import result
from mfm_sim.fitting.diagnostics import ExplainedVariation
from mfm_sim.fitting.forecast_result import Forecast

Record = SimpleNamespace  # It also replaces the refit functions, which a finished fit never calls.


def _raise_filled_unavailable() -> NoReturn:
    raise InputError("this result is from a release that imputed no missing values; fit again for `filled`")


class FitResult(result.FitResult):
    def __setstate__(self, state: dict[str, Any]) -> None:
        assessment, outlook = vars(state.pop("_assessment")), state.pop("_outlook")
        shape = state["series"].shape[1:]
        vars(self).update(
            state,
            hidden_error=assessment.pop("hidden_error"),
            _analysis=replace(state["_analysis"], refit=None),
            _explained=ExplainedVariation(**assessment),
            _scaling={name: column.to_numpy().reshape(shape) for name, column in state["_scaling"].items()},
            _n_read=0,
            _fill=_raise_filled_unavailable,
            _forecast=outlook and Forecast(**vars(outlook), comparison_caption="Errors of past forecasts:"),
        )
        object.__setattr__(self, "__class__", result.FitResult)
