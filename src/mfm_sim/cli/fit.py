"""`mfm-sim fit`."""

import json
import math
import sys
from argparse import Namespace
from pathlib import Path

from mfm_sim.api.fit import fit_series
from mfm_sim.config.overrides import parse_assignments


def run_fit_command(options: Namespace) -> int:
    keywords = {
        key: value
        for key, value in vars(options).items()
        if key not in ("command", "version", "file", "json")
    }
    keywords["settings"] = parse_assignments(options.settings)
    keywords["shape"] = options.shape and tuple(options.shape)
    output_directory = keywords["out"] = options.out or Path("results", "fit", options.file.stem)
    result = fit_series(options.file, **keywords)
    print(
        result,
        "",
        f"Report: {output_directory / 'report.html'}",
        sep="\n",
        file=sys.stderr if options.json else sys.stdout,
    )
    if options.json:
        series = result.series
        payload = {
            "shape": series.shape,
            "n_missing": series.n_missing,
            "n_factors": result.n_factors,
            "method": result.method,
            "converged": result.converged,
            "explained": result.explained,
            "explained_variation": None
            if math.isnan(result.explained_variation)
            else result.explained_variation,
            "hidden_error": result.hidden_error,
            "alerts": result.alerts,
            "period": [series.times[0], series.times[-1]],
            "table": series.table,
            "notes": series.notes,
            "row_labels": series.row_labels,
            "col_labels": series.col_labels,
            "row_loadings": result.row_loadings.to_numpy().tolist(),
            "col_loadings": result.col_loadings.to_numpy().tolist(),
        }
        if result.intervals:
            for name in ("row_lower", "row_upper", "row_se", "col_lower", "col_upper", "col_se"):
                payload[name] = getattr(result.intervals, name).tolist()
        if len(result.forecast):
            payload["forecast"] = json.loads(
                result.forecast.reset_index().to_json(orient="records", double_precision=15)
            )
        print(json.dumps(payload))
    return 0
