"""Random generation of experiment configs. With `allow_invalid`, a case may contain any config error.

The generator is `random.Random`, because most Hypothesis examples are near duplicates of an earlier one,
and each case is expensive to run.
"""

from tests.reference.study import planning

PLUGINS = [
    "fit_loadings",
    "fit_nonzero_ranks",
    "fit_first_mode",
    "fit_shrunk",
    "fit_diagonal",
    "fit_moving_average",
    "return_scalars",
    "fit_unreliably",
]
PLUGINS += ["detect_exceedance", "LevelEstimator", "fit_oracle"]
ESTIMATORS = ["pe", "adaptive_pe", "pairwise_pca", "proj_wc", *(f"plugins.py:{name}" for name in PLUGINS)]
SELECTORS = ["plugins.py:select_by_corner", "stp2", "iter_er", "cv"]
WINDOW = 8


def draw_one_in(rng, denominator):
    return rng.random() < 1 / denominator


def sample_values(rng, values, min_count=1, max_count=2):
    return rng.sample(values, rng.randint(min_count, max_count))


def sample_settings(rng, settings):
    return {key: value for key, value in settings.items() if draw_one_in(rng, 2)}


def make_estimator_entry(code, **settings):
    """Return an entry of the list `estimators`."""
    window = {"window": WINDOW} if code == "proj_wc" else {}
    explicit_settings = {key: value for key, value in settings.items() if value is not None}
    return {"name": planning.get_name(code), "base": code} | window | explicit_settings


def generate_tensor_model(rng):
    dims = rng.choice([[7, 6], [7, 6], [5, 4, 4]])
    ranks = rng.choice([[2, 2, 2], [1, 1, 1], [2, 1, 2], [0, 0, 0]])[: len(dims)]
    model = {"name": "general", "dims": dims, "ranks": ranks}
    model |= sample_settings(rng, {"level_size": 3, "missing": 0.15, "break_at": 14})
    if "break_at" in model and not ranks[0]:
        model["break_ranks"] = [1] * len(dims)
    if ranks[0] and draw_one_in(rng, 2):
        truths = ["full", "loadings", "signal", "none"] + ["cp"] * (len(set(ranks)) == 1)
        model |= {"name": "plugins.py:draw_model", "truth": rng.choice(truths)}
    return model


def generate_matrix_model(rng):
    """Return a plug-in model whose ranks are configured, passed, implied by loadings or unknown."""
    name = rng.choice(
        ["plugins.py:draw_custom_ranks", "plugins.py:draw_custom_ranks", "plugins.py:draw_standard_ranks"]
    )
    explicit_settings = rng.choice([{}, {}, {"p0": 2, "q0": 2}, {"p0": 2}])
    return {
        "name": name,
        "p": 7,
        "q": 6,
        "truth": rng.choice(["signal", "none", "loadings"]),
    } | explicit_settings


def filter_applicable(codes, model, allow_invalid):
    allows_all = allow_invalid or len(planning.get_dims(model)) == 2
    has_loadings = allow_invalid or planning.has_true_loadings(model)
    codes = [code for code in codes if has_loadings or planning.get_name(code) != planning.ORACLE]
    return [code for code in codes if allows_all or code not in planning.MATRIX_ONLY_METHODS]


def list_n_factors_values(code, model, allow_invalid):
    """Return the candidate values of an estimator's `n_factors`. None means the true ranks."""
    order = len(planning.get_dims(model))
    fixed_ranks = [[1] * order, [2] * order, [1, 2, 1][:order]]
    if allow_invalid:
        return [None, *SELECTORS, "duplicate_plugins.py:select_by_corner", "auto", *fixed_ranks]
    if planning.get_name(code) in planning.MONITORS:
        return [None, *fixed_ranks]
    true_rank_values = (
        [] if 0 in planning.get_ranks(model) and code in planning.RANK_REQUIRING_METHODS else [None]
    )
    if (
        planning.get_unknown_rank_keys(model)
        and planning.get_name(code) not in planning.RANK_IGNORING_METHODS
    ):
        true_rank_values = []
    return [*true_rank_values, *filter_applicable(SELECTORS, model, allow_invalid), "auto", *fixed_ranks]


def generate_estimators(rng, model, allow_invalid):
    codes = sample_values(rng, filter_applicable(ESTIMATORS, model, allow_invalid), 2, 3)
    if planning.EDITED_METHOD not in codes and draw_one_in(rng, 4):
        codes[0] = planning.EDITED_METHOD
    if "pe" not in codes and draw_one_in(rng, 4):
        codes[rng.randrange(len(codes))] = "pe"
    for code in codes:
        values = list_n_factors_values(code, model, allow_invalid)
        yield make_estimator_entry(
            code,
            n_factors=values[0] if draw_one_in(rng, 4) else rng.choice(values),
            max_iter="${dgp.T}" if code == "pe" and not draw_one_in(rng, 3) else None,
        )


def generate_grid(rng, estimators, model, allow_invalid):
    """Return subgrids, which may share a scenario with different `replications` or methods."""
    axes = {"dgp.noise_scale": [0.5, 1.5], "dgp.T": [20, 24], "replications": [2, 4, 6]}
    subgrids = [
        sample_settings(rng, {key: sample_values(rng, values) for key, values in axes.items()})
        for _ in range(rng.randint(1, 2))
    ]
    if len(subgrids) > 1 and draw_one_in(rng, 2):
        subgrids[-1]["estimators"] = [estimators[:-1]]
    if draw_one_in(rng, 3):
        first = estimators[0]
        values = [
            value for value in list_n_factors_values(first["base"], model, allow_invalid) if value != "auto"
        ]
        swept = [values[0], rng.choice(values[1:])] if draw_one_in(rng, 2) else rng.sample(values, 2)
        subgrids = [subgrid | {f"estimator.{first['name']}.n_factors": swept} for subgrid in subgrids]
    return subgrids


def uses_cv_everywhere(case):
    """Return whether every grid point uses `selector.cv`. An unused setting is rejected."""
    methods_by_point = (
        planning.iter_point_methods(case, point) for point in planning.iter_grid_points(case["grid"])
    )
    return all(any(method.rank_selector == "cv" for method in methods) for methods in methods_by_point)


def generate_case(rng):
    model = generate_matrix_model(rng) if draw_one_in(rng, 4) else generate_tensor_model(rng)
    allow_invalid = draw_one_in(rng, 4)
    estimators = list(generate_estimators(rng, model, allow_invalid))
    case = {
        "dgp": model | {"T": 24, "noise_scale": 0.5},
        "estimators": estimators,
        "selectors": sample_values(rng, filter_applicable(SELECTORS, model, allow_invalid), 0, 2),
        "grid": generate_grid(rng, estimators, model, allow_invalid),
        "replications": 3,
        "r_max": rng.choice([2, 3, 3, 6] if allow_invalid else [2, 3]),
        "leaderboard": rng.choice(["row_distance", "fitted_mse", "exact", "mse"]),
        "center": rng.choice(["none", "mean", "median"]),
        "common_draws": draw_one_in(rng, 2),
        "isolate": draw_one_in(rng, 10),
        "seed": rng.randrange(1000),
        "baseline": estimators[0]["name"] if draw_one_in(rng, 3) else None,
    }
    return case | ({"selector": {"cv": {"folds": 2}}} if uses_cv_everywhere(case) else {})
