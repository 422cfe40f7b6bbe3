"""Resolution of a simulated scenario's dimensions and factor numbers from its model's settings."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

from mfm_sim._text import format_list
from mfm_sim._validation import validate_integer
from mfm_sim.adapters.parameters import check_model
from mfm_sim.dgp.base import Dimensions, compute_default_period_count
from mfm_sim.estimators.rank_selection import validate_factor_numbers
from mfm_sim.exceptions import InputError
from mfm_sim.planning.probing import describe_draw_failure, has_different_draws, probe_factor_numbers
from mfm_sim.planning.study import Method, Scenario
from mfm_sim.plugins.component import Component, Settings, load_builtin_code
from mfm_sim.plugins.signatures import validate_params

_MATRIX_KEYS = [field.name for field in fields(Dimensions)]
_FACTOR_KEYS = ("p0", "q0")


def _build_matrix_scenario(model: Component, noise: Component, seed: int) -> Scenario:
    settings = model.interface.scalar_defaults | model.params
    sizes = Dimensions(**{key: value for key, value in settings.items() if key in _MATRIX_KEYS})
    explicit_sizes = vars(sizes) | {"T": sizes.shape[0]}
    other_params = {key: value for key, value in model.params.items() if key not in _MATRIX_KEYS}
    params = {
        key: value for key, value in explicit_sizes.items() if model.accepts_parameter(key)
    } | other_params
    model = validate_params("dgp", "dgp", model.with_params(params))
    check_model(model, noise)
    has_default_length = model.is_builtin and sizes.shape[0] == compute_default_period_count(sizes.p, sizes.q)
    identity = model.with_params(
        model.params | ({"T": None} if has_default_length else explicit_sizes)
    ).identity
    has_missing = model.is_builtin and bool(model.params.get("missing"))
    return Scenario(
        model, noise, seed, sizes.shape, (sizes.p0, sizes.q0), f"{identity} {noise.identity}", has_missing
    )


def _build_general_scenario(model: Component, noise: Component, seed: int) -> Scenario:
    """Build a built-in model's scenario. Equal sizes give equal data, whether set as dims or as p and q."""
    model = validate_params("dgp", "dgp", model)
    check_model(model, noise)
    instance = load_builtin_code(model).function(**model.build_arguments())
    (length, *dims), ranks = instance.shape, list(instance.n_factors)
    matrix_sizes = dict(zip(("p", "q", "p0", "q0"), dims + ranks, strict=True)) if len(dims) == 2 else {}
    for key, overriding_key in (("p", "dims"), ("q", "dims"), ("p0", "ranks"), ("q0", "ranks")):
        is_set = model.params[key] not in (model.interface.defaults[key], matrix_sizes.get(key))
        if is_set and model.params[overriding_key] is not None:
            raise InputError(
                f"dgp.{key}={model.params[key]} has no effect, since dgp.{overriding_key} is set; "
                f"change dgp.{overriding_key}"
            )
    params = {key: value for key, value in model.params.items() if key not in _MATRIX_KEYS}
    model = model.with_params(params | {"T": length, "dims": dims, "ranks": ranks})
    identity = f"{model.identity} {noise.identity}"
    model = model.with_params(model.params | matrix_sizes)
    return Scenario(model, noise, seed, (length, *dims), tuple(ranks), identity, instance.has_gaps)


def _build_user_tensor_scenario(
    model: Component, noise: Component, seed: int, ranks: Sequence[int] = ()
) -> Scenario:
    """Build the scenario of a user-defined model that is sized by `dims`.

    The argument `ranks` gives its factor numbers, unless `dgp.ranks` is set.
    """
    dims = [validate_integer("each of dgp.dims", size, 1) for size in model.params["dims"]]
    keys = _FACTOR_KEYS if len(dims) == 2 else [""] * len(dims)
    default_ranks = [
        model.params.get(key, min(Dimensions.p0, size)) for key, size in zip(keys, dims, strict=True)
    ]
    ranks = validate_factor_numbers(
        model.params.get("ranks", ranks or default_ranks), *dims, name="dgp.ranks"
    )
    length = validate_integer("dgp.T", model.params.get("T", model.interface.scalar_defaults.get("T")), 1)
    other_params = {key: value for key, value in model.params.items() if key not in _MATRIX_KEYS} | {
        "T": length
    }
    explicit_sizes = {"T": length, "dims": dims, "ranks": list(ranks)}
    params = {
        key: value
        for key, value in other_params.items()
        if key not in explicit_sizes or model.accepts_parameter(key)
    }
    model = validate_params("dgp", "dgp", model.with_params(params))
    check_model(model, noise)
    identity = model.with_params(model.params | explicit_sizes).identity
    return Scenario(model, noise, seed, (length, *dims), ranks, f"{identity} {noise.identity}")


def _is_sized_by_dims(model: Component) -> bool:
    """Return whether a user-defined model takes its sizes from `dims` and `ranks` instead of p and q."""
    sizes = vars(Dimensions()) | model.params
    matrix_sizes = [[sizes["p"], sizes["q"]], [sizes["p0"], sizes["q0"]]]
    tensor_sizes = [model.params.get("dims"), model.params.get("ranks", matrix_sizes[1])]
    return (
        all(isinstance(value, list) for value in tensor_sizes)
        and tensor_sizes != matrix_sizes
        and "p" not in model.interface.defaults
    )


def _build_user_scenario(model: Component, noise: Component, seed: int, time_limit: float | None) -> Scenario:
    """Build the scenario of a user-defined model, and determine which of its factor numbers are known.

    A number is known if the user set it, the model receives it, or it can be inferred from the loadings.
    """
    has_dims = _is_sized_by_dims(model)

    def build_with_ranks(ranks: Sequence[int]) -> Scenario:
        if has_dims:
            return _build_user_tensor_scenario(model, noise, seed, ranks)
        rank_params = dict(zip(_FACTOR_KEYS, ranks, strict=False))
        return _build_matrix_scenario(model.with_params(model.params | rank_params), noise, seed)

    scenario = build_with_ranks([])
    ranks, known_params = (
        list(scenario.n_factors),
        model.params | ({} if has_dims else model.interface.defaults),
    )
    keys = _FACTOR_KEYS if len(ranks) == 2 else ["ranks"] * len(ranks)
    unset_modes = [mode for mode, key in enumerate(keys) if key not in known_params]
    if not unset_modes or (has_dims and "ranks" in known_params):
        return scenario
    inferred_ranks = probe_factor_numbers(scenario, time_limit)
    for mode in unset_modes:
        ranks[mode] = inferred_ranks[mode] or ranks[mode]
    scenario = build_with_ranks(ranks)

    def is_rank_used(mode: int) -> bool:
        """Return whether a model with **kwargs, which receives every size, uses this factor number."""
        if has_dims or not model.interface.has_var_keyword:
            return False
        other = build_with_ranks([*ranks[:mode], 1, *ranks[mode + 1 :]])
        return bool(has_different_draws(scenario, other, time_limit))

    return replace(
        scenario,
        assumed=tuple(mode for mode in unset_modes if not inferred_ranks[mode] and not is_rank_used(mode)),
    )


def build_sized_scenario(model: Component, noise: Component, seed: int, time_limit: float | None) -> Scenario:
    if not model.is_builtin:
        return _build_user_scenario(model, noise, seed, time_limit)
    return (_build_general_scenario if "dims" in model.interface.defaults else _build_matrix_scenario)(
        model, noise, seed
    )


def make_unknown_ranks_error(scenario: Scenario, need: str, alternative: str = "") -> InputError:
    keys = [f"dgp.{_FACTOR_KEYS[mode]}" for mode in scenario.assumed] if len(scenario.n_factors) == 2 else []
    return InputError(
        f"{need} the true numbers of factors, which {scenario.model.name} neither receives nor shows in its "
        f"loadings; set {format_list(keys) or 'dgp.ranks'}{alternative}"
    )


def check_true_ranks_known(scenario: Scenario, methods: Sequence[Method], time_limit: float | None) -> None:
    """Raise `InputError` if an estimator needs true factor numbers that are unknown."""
    for method in methods if scenario.assumed else ():
        component = method.component
        if method.role == "selector" or "n_factors" in component.params:
            continue
        if component.interface.ignores_n_factors:
            continue
        if failure := describe_draw_failure(scenario, time_limit):
            raise InputError(f"{scenario.model.name} fails to draw a sample: {failure}")
        alternative = f", or set estimator.{component.name}.n_factors"
        raise make_unknown_ranks_error(scenario, f"{component.name} needs", alternative)


def iter_overridden_size_warnings(explicit_settings: Settings, scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each explicit p, q, p0 or q0 that `dims` or `ranks` overrides."""
    for keys, sizes, overriding_key in (
        (("p", "q"), scenario.shape[1:], "dims"),
        (("p0", "q0"), scenario.n_factors, "ranks"),
    ):
        for mode, key in enumerate(keys):
            if key in explicit_settings and (len(sizes) != 2 or explicit_settings[key] != sizes[mode]):
                yield f"dgp.{key}={explicit_settings[key]} is not used, since dgp.{overriding_key} is set."
