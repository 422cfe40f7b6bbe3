"""The origin of a result: the machine that computed it. An origin contains no host name and no path."""

import contextlib
import json
import platform
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from mfm_sim.linalg.arrays import Array
from mfm_sim.plugins.fingerprint import hash_parts

Origin = dict[str, Any]

_MAX_CHECKSUM_ENTRIES = 2000
_CHECKSUM_TOLERANCE = 1e-8


def _read_cpuinfo() -> str:
    with contextlib.suppress(OSError):  # Only Linux has the file, and it may be unreadable there.
        return Path("/proc/cpuinfo").read_text()
    return ""


def parse_processor_name(cpuinfo: str) -> str:
    """Return the processor name from the text of Linux's /proc/cpuinfo, or else from `platform`.

    A virtual machine may report one name, such as "AMD EPYC", for several generations. They differ in speed
    and in the last digits of NumPy's functions, so the name includes the family and the model.
    """
    fields = dict(re.findall(r"^(model name|cpu family|model)\s*: (.+)", cpuinfo, re.MULTILINE))
    if len(fields) < 3:
        return fields.get("model name") or platform.processor() or platform.machine()
    return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"


@cache
def get_machine_info() -> Origin:
    pools = (pool for pool in threadpool_info() if pool["user_api"] == "blas")
    kernels = sorted({f"{pool['internal_api']} {pool.get('architecture') or ''}".strip() for pool in pools})
    return {
        "processor": parse_processor_name(_read_cpuinfo()),
        "blas_kernel": ", ".join(kernels) or "unknown",
        "platform": f"{platform.system()} {platform.machine()}",
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "python": platform.python_version(),
    }


def format_machine_name(origin: Origin) -> str:
    """Format the processor type. On one type, results are bitwise identical and timings are comparable."""
    return f"{origin['processor']} with the BLAS kernel {origin['blas_kernel']}"


def compute_origin_id(origin: Origin) -> str:
    return hash_parts([json.dumps(origin, sort_keys=True)])[:10]


def compute_data_checksum(X: Array) -> float:
    """Return a checksum of `X` that is insensitive to rounding errors and outliers.

    Stores contain these checksums, so the formula must not change.
    """
    entries = np.nan_to_num(X.flat[:: X.size // _MAX_CHECKSUM_ENTRIES + 1])
    bounded = np.arctan2(entries, np.median(np.abs(entries)) or 1.0)
    return round(float(np.mean(bounded * np.cos(np.arange(len(entries))))), 10)


def has_checksum_mismatch(checksum: float | None, other_checksum: float | None) -> bool:
    return (
        checksum is not None
        and other_checksum is not None
        and abs(checksum - other_checksum) > _CHECKSUM_TOLERANCE
    )


def explain_data_mismatch(origin: Origin | None) -> str:
    """Return the likely reason why the data generated here differ from those generated at `origin`."""
    if origin and format_machine_name(origin) != format_machine_name(get_machine_info()):
        return (
            f"they were drawn on {format_machine_name(origin)}, and this is "
            f"{format_machine_name(get_machine_info())}. A model "
            "can depend on the kernel, as through the root of a covariance with repeated eigenvalues"
        )
    return "the model, something that it reads or a library has probably changed"
