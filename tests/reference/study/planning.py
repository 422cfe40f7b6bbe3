"""The scenarios and methods that an experiment config defines, or the errors that it must raise."""

import itertools
import json
from dataclasses import dataclass
from typing import NamedTuple

MONITORS = ("proj_wc", "detect_exceedance")
RANK_REQUIRING_METHODS = ("pe", "adaptive_pe", "pairwise_pca")
RANK_IGNORING_METHODS = ("fit_moving_average", "detect_exceedance")
MATRIX_ONLY_METHODS = ("adaptive_pe", "proj_wc", "stp2", "cv")
ORACLE = "fit_oracle"
EDITED_METHOD = "plugins.py:fit_shrunk"  # A case with it follows a study with another version.
DEFAULT_RANK, CUSTOM_RANK = 3, 2  # CUSTOM_RANK is the rank of draw_custom_ranks.
UNKNOWN_RANKS_PATTERN = r"true numbers of factors.*dgp\.[pq]0"


class Scenario(NamedTuple):
    noise_scale: float
    T: int


class Method(NamedTuple):
    code: str
    is_selector: bool = False
    n_factors: tuple | str | None = None
    max_iter: int | None = None

    @property
    def name(self):
        return get_name(self.code)

    @property
    def rank_selector(self):
        """The selector that provides this method's ranks. A selector is its own rank selector."""
        if self.is_selector:
            return self.code
        return self.n_factors if isinstance(self.n_factors, str) and self.n_factors != "auto" else None


@dataclass
class ScenarioPlan:
    replications: int
    methods: list[Method]


def get_name(code):
    return code.rpartition(":")[2]


def get_dims(model):
    return model.get("dims") or [model["p"], model["q"]]


def get_ranks(model):
    """Return the ranks that the study treats as true."""
    default_rank = (
        CUSTOM_RANK
        if model["name"] == "plugins.py:draw_custom_ranks" and model["truth"] == "loadings"
        else DEFAULT_RANK
    )
    return tuple(model.get("ranks") or [model.get(key, default_rank) for key in ("p0", "q0")])


def has_true_loadings(model):
    return model.get("truth") not in ("none", "signal")


def get_unknown_rank_keys(model):
    """Return the rank keys that are not configured, passed to the model or implied by its loadings."""
    if model["name"] != "plugins.py:draw_custom_ranks" or model["truth"] == "loadings":
        return []
    return [key for key in ("p0", "q0") if key not in model]


def needs_unknown_rank(model, metric):
    suffixes = {"p0": ["", "_1"], "q0": ["", "_2"]}
    kinds = ("exact", "under", "over")
    return any(
        metric == kind + suffix
        for key in get_unknown_rank_keys(model)
        for suffix in suffixes[key]
        for kind in kinds
    )


def iter_grid_points(grid):
    for subgrid in grid:
        for values in itertools.product(*subgrid.values()):
            yield dict(zip(subgrid, values, strict=True))


def get_scenario(case, point):
    return Scenario(*(point.get(f"dgp.{key}", case["dgp"][key]) for key in Scenario._fields))


def iter_point_methods(case, point):
    for entry in point.get("estimators", case["estimators"]):
        n_factors = point.get(f"estimator.{entry['name']}.n_factors", entry.get("n_factors"))
        yield Method(
            entry["base"],
            n_factors=tuple(n_factors) if isinstance(n_factors, list) else n_factors,
            max_iter=get_scenario(case, point).T if entry.get("max_iter") == "${dgp.T}" else None,
        )
    yield from (Method(code, is_selector=True) for code in case["selectors"])


def build_scenario_plans(case):
    """Map each scenario to the methods and the maximum `replications` of its grid points."""
    plans = {}
    for point in iter_grid_points(case["grid"]):
        plan = plans.setdefault(get_scenario(case, point), ScenarioPlan(0, []))
        plan.replications = max(plan.replications, point.get("replications", case["replications"]))
        plan.methods += [method for method in iter_point_methods(case, point) if method not in plan.methods]
    return plans


def list_methods(case):
    return list(
        dict.fromkeys(method for plan in build_scenario_plans(case).values() for method in plan.methods)
    )


def format_n_factors(case, method):
    """Format `n_factors` for a label. A selector includes its non-default settings."""
    if method.n_factors is None:
        return "null" if get_unknown_rank_keys(case["dgp"]) else "true"
    if not method.rank_selector:
        return json.dumps(method.n_factors)
    name = get_name(method.rank_selector)
    settings = case.get("selector", {}).get(name, {}) | {"r_max": case["r_max"]}
    return f"{name}({', '.join(f'{key}={value}' for key, value in sorted(settings.items()))})"


def format_label(case, method, with_linked_params=True):
    """Return the method's name with the settings that distinguish methods of that name.

    The CSV files of values include the settings linked to the scenario. Tables and rankings do not.
    """
    variants, settings = [other for other in list_methods(case) if other.name == method.name], []
    if with_linked_params and len({other.max_iter for other in variants}) > 1:
        settings.append(f"max_iter={method.max_iter}")
    if len({other.n_factors for other in variants}) > 1:
        settings.append(f"n_factors={format_n_factors(case, method)}")
    return f"{method.name}({', '.join(settings)})" if settings else method.name


def iter_error_patterns(case):
    """Yield a message pattern for each error in `case`. A case without errors must run."""
    dims, ranks = get_dims(case["dgp"]), get_ranks(case["dgp"])
    for method in list_methods(case):
        if len(dims) != 2 and (
            method.code in MATRIX_ONLY_METHODS or method.rank_selector in MATRIX_ONLY_METHODS
        ):
            yield r"X must have shape \(T, p, q\)"
        if method.code in RANK_REQUIRING_METHODS and method.n_factors is None and 0 in ranks:
            yield rf"no factors.*{method.name}\.n_factors"
        uses_true_ranks = not method.is_selector and method.n_factors is None
        if (
            uses_true_ranks
            and method.name not in RANK_IGNORING_METHODS
            and get_unknown_rank_keys(case["dgp"])
        ):
            yield UNKNOWN_RANKS_PATTERN
        if method.name == ORACLE and not has_true_loadings(case["dgp"]):
            yield "takes true_R"
        if method.name == ORACLE == case["baseline"]:
            yield "baseline must not be an oracle"
        if method.name in MONITORS and method.rank_selector:
            yield rf"{method.name}\.n_factors must be a number"
        if method.code == "proj_wc" and method.n_factors == "auto":
            yield "n_factors.*integer.*'auto'"
        selects_ranks = method.rank_selector or (
            method.code in RANK_REQUIRING_METHODS and method.n_factors == "auto"
        )
        if selects_ranks and case["r_max"] >= min(dims):
            yield "r_max must be"
    may_select_ranks = (
        method.rank_selector or method.n_factors == "auto" or ":" in method.code
        for method in list_methods(case)
    )
    if case["leaderboard"] == "exact" and not any(may_select_ranks):
        yield "leaderboard 'exact'"
    if needs_unknown_rank(case["dgp"], case["leaderboard"]):
        yield UNKNOWN_RANKS_PATTERN
    labeled_selectors = {
        (format_label(case, method), method.rank_selector)
        for method in list_methods(case)
        if method.rank_selector
    }
    if len({label for label, _ in labeled_selectors}) < len(labeled_selectors):
        yield "two different .* select_by_corner"
