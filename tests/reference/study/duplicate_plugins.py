"""A second plug-in file, which duplicates a function name of `plugins.py`."""


def select_by_corner(X, r_max):
    return [1] * (X.ndim - 1)
