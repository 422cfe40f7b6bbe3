"""The exceptions that the command line prints without a traceback."""


class InputError(ValueError):
    """An invalid setting, array or file. The message names the cause.

    Examples
    --------
    >>> from mfm_sim import InputError, StudentT
    >>> try:
    ...     StudentT(df=-1)
    ... except InputError as error:
    ...     print("noise.df" in str(error))
    True
    """


class MultilineError(InputError):
    """An InputError whose line breaks the command line preserves."""


class ContractError(ValueError):
    """Code ran, but its return value violates the contract and cannot be scored."""


class RunError(RuntimeError):
    """A runtime failure despite valid input, such as a full disk, a lost cluster or a failed download.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import RunError, fit_series
    >>> X = np.random.default_rng(0).standard_normal((30, 4, 3))
    >>> try:
    ...     fit_series(X, method=lambda X, n_factors: 1 / 0, n_factors=(1, 1))
    ... except RunError as error:
    ...     print("ZeroDivisionError" in str(error))
    True
    """
