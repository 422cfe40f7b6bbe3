"""Fixed cases that always run, since a few dozen random cases may miss a rare combination."""

from tests.reference.study.cases import make_estimator_entry

COMMON_PARAMS = {"T": 24, "noise_scale": 0.5}
MATRIX_MODEL = {"name": "general", "dims": [7, 6], "ranks": [2, 2]} | COMMON_PARAMS
TENSOR_MODEL = MATRIX_MODEL | {"dims": [5, 4, 4], "ranks": [2, 2, 2]}
CUSTOM_RANKS_MODEL = {
    "name": "plugins.py:draw_custom_ranks",
    "p": 7,
    "q": 6,
    "truth": "signal",
} | COMMON_PARAMS


def make_case(*estimators, **overrides):
    defaults = {"dgp": MATRIX_MODEL, "selectors": [], "grid": [{}], "replications": 3, "r_max": 3, "seed": 0}
    defaults |= {"leaderboard": "row_distance", "center": "none", "common_draws": False, "isolate": False}
    defaults |= {"baseline": None}
    return defaults | {"estimators": list(estimators)} | overrides


SHRUNK_SWEEP = {"estimator.fit_shrunk.n_factors": [None, [1, 2], "iter_er"]}
VALID_CASES = {
    "edited and swept method with an oracle": make_case(
        make_estimator_entry("plugins.py:fit_shrunk"),
        make_estimator_entry("pe"),
        make_estimator_entry("plugins.py:fit_oracle"),
        grid=[{"dgp.T": [20, 24]} | SHRUNK_SWEEP],
        replications=7,
        leaderboard="mse",
    ),
    "tuned method against a baseline with failures": make_case(
        make_estimator_entry("plugins.py:fit_unreliably"),
        make_estimator_entry("pe"),
        grid=[{"dgp.T": [20, 24], "estimator.pe.n_factors": [None, "iter_er"]}],
        replications=8,
        baseline="fit_unreliably",
    ),
    "swept method alone": make_case(make_estimator_entry("plugins.py:fit_shrunk"), grid=[SHRUNK_SWEEP]),
    "rank selectors of two estimators share a name": make_case(
        make_estimator_entry("pe", n_factors="plugins.py:select_by_corner"),
        make_estimator_entry("pairwise_pca", n_factors="duplicate_plugins.py:select_by_corner"),
    ),
    "rank selector shares a name with a selector": make_case(
        make_estimator_entry("pe", n_factors="duplicate_plugins.py:select_by_corner"),
        selectors=["plugins.py:select_by_corner"],
    ),
    "replications differ within a scenario": make_case(
        make_estimator_entry("pe"),
        make_estimator_entry("plugins.py:fit_unreliably"),
        make_estimator_entry("plugins.py:fit_shrunk", n_factors=[1, 1]),
        grid=[{"replications": [6, 2]}, {"dgp.T": [20, 24], "replications": [4]}],
        isolate=True,
    ),
    "unknown ranks": make_case(
        make_estimator_entry("pe", n_factors="iter_er"),
        make_estimator_entry("plugins.py:fit_moving_average"),
        dgp=CUSTOM_RANKS_MODEL,
        selectors=["iter_er", "plugins.py:select_by_corner"],
        leaderboard="fitted_mse",
    ),
    "configured ranks": make_case(
        make_estimator_entry("pe"),
        dgp=CUSTOM_RANKS_MODEL | {"p0": 2, "q0": 2},
        selectors=["iter_er", "plugins.py:select_by_corner"],
        leaderboard="exact",
    ),
    "ranks inferred from loadings": make_case(
        make_estimator_entry("pe"), dgp=CUSTOM_RANKS_MODEL | {"truth": "loadings"}, selectors=["iter_er"]
    ),
    "cv uses its settings": make_case(
        make_estimator_entry("pe", n_factors="cv"),
        dgp=MATRIX_MODEL | {"ranks": [3, 3]},
        r_max=2,
        selector={"cv": {"folds": 2}},
    ),
    "linked setting with swept n_factors": make_case(
        make_estimator_entry("pe", max_iter="${dgp.T}"),
        make_estimator_entry("pairwise_pca"),
        grid=[{"dgp.T": [20, 24], "estimator.pe.n_factors": [None, "iter_er"]}],
    ),
}
INVALID_CASES = {
    "oracle as the baseline": make_case(make_estimator_entry("plugins.py:fit_oracle"), baseline="fit_oracle"),
    "oracle without true loadings": make_case(
        make_estimator_entry("plugins.py:fit_oracle", n_factors=[1, 1]), dgp=CUSTOM_RANKS_MODEL
    ),
    "estimator requires unknown ranks": make_case(make_estimator_entry("pe"), dgp=CUSTOM_RANKS_MODEL),
    "leaderboard requires unknown ranks": make_case(
        dgp=CUSTOM_RANKS_MODEL, selectors=["iter_er", "plugins.py:select_by_corner"], leaderboard="exact"
    ),
    "matrix-only method on tensors": make_case(make_estimator_entry("adaptive_pe"), dgp=TENSOR_MODEL),
    "cv on tensors": make_case(
        make_estimator_entry("plugins.py:fit_loadings", n_factors="cv"), dgp=TENSOR_MODEL
    ),
    "true ranks are zero": make_case(make_estimator_entry("pe"), dgp=MATRIX_MODEL | {"ranks": [0, 0]}),
    "monitor with a rank selector": make_case(
        make_estimator_entry("plugins.py:detect_exceedance", n_factors="iter_er")
    ),
    "monitor with n_factors=auto": make_case(make_estimator_entry("proj_wc", n_factors="auto")),
    "r_max equals a dimension": make_case(make_estimator_entry("pe", n_factors="auto"), r_max=6),
    "exact leaderboard without rank selection": make_case(make_estimator_entry("pe"), leaderboard="exact"),
    "swept rank selectors share a name": make_case(
        make_estimator_entry("pe"),
        grid=[
            {
                "estimator.pe.n_factors": [
                    "plugins.py:select_by_corner",
                    "duplicate_plugins.py:select_by_corner",
                ]
            }
        ],
    ),
}
