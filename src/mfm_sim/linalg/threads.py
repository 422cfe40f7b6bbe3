"""Single-threaded BLAS, and a thread pool over chunks of periods for large fits.

The kernels alternate between small calls into NumPy's and SciPy's BLAS, whose thread pools then
compete: a fit on two threads takes about three times as long as on one.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from mfm_sim.linalg.arrays import Array, iter_batches

Result = TypeVar("Result")

_CHUNK_SIZE = 8_000_000
_THREADS_ENABLED = ContextVar("threads_enabled", default=True)


@cache
def _get_threadpool_controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def is_blas_packing() -> bool:
    """Return whether BLAS packs (copies) both matrices before multiplying, as OpenBLAS's AVX2 kernels do.

    If it does, a thin matrix is multiplied faster row by row.
    """
    return any(pool.get("architecture") in ("Haswell", "Zen") for pool in _get_threadpool_controller().info())


@contextlib.contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread, inside a `with` block or a decorated function."""
    with _get_threadpool_controller().limit(limits=1):
        yield


@contextlib.contextmanager
def disable_chunk_threads() -> Iterator[None]:
    """Run `map_chunks` in one thread within this block, for work that already uses all cores."""
    token = _THREADS_ENABLED.set(False)
    try:
        yield
    finally:
        _THREADS_ENABLED.reset(token)


def map_chunks(function: Callable[[slice], Result], stack: Array) -> list[Result]:
    """Call `function` on the slice of each chunk of periods, in threads if there are several chunks.

    The chunks depend only on the size of `stack`, so results do not depend on the number of cores.
    """
    chunks = list(iter_batches(stack, _CHUNK_SIZE)) or [slice(0)]
    if len(chunks) < 2 or not _THREADS_ENABLED.get():
        return list(map(function, chunks))
    with ThreadPoolExecutor(min(len(chunks), cpu_count())) as pool:
        return list(pool.map(function, chunks))


def apply_in_chunks(function: Callable[[Array], Array], stack: Array) -> Array:
    if stack.size <= _CHUNK_SIZE:
        return function(stack)
    return np.concatenate(map_chunks(lambda chunk: function(stack[chunk]), stack))
