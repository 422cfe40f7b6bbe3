"""The tag of methods that accept tensors of any order, and the shape check of matrix-only methods."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import mfm_sim
from mfm_sim.estimators._masking import Function
from mfm_sim.exceptions import InputError


def mark_takes_tensors(function: Function) -> Function:
    function.takes_tensors = True  # type: ignore[attr-defined]
    return function


def iter_public_objects(classes: bool) -> Iterator[tuple[str, Any]]:
    """Yield the name and object of each public class if `classes`, otherwise of each public function."""
    for name in vars(mfm_sim)["__all__"]:
        if isinstance(member := getattr(mfm_sim, name), type) == classes:
            yield name, member


def check_matrix_shape(name: str, shape: Sequence[int], alternatives: Iterable[tuple[str, Any]]) -> None:
    """Raise unless `shape` is (T, p, q). The message lists the `alternatives` that accept tensors."""
    if len(shape) == 3:
        return
    hint = "for vectors pass X[:, :, None], or " if len(shape) == 2 else ""
    tensor_methods = [label for label, method in alternatives if getattr(method, "takes_tensors", False)]
    suggestion = f". Those that apply are {', '.join(tensor_methods)}" if tensor_methods else ""
    raise InputError(
        f"{name} takes only matrices, so X must have shape (T, p, q), got {tuple(shape)}; "
        f"{hint}use another method{suggestion}"
    )
