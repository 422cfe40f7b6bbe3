"""Fetching the two files of the Fama-French study from Kenneth R. French's Data Library."""

import http.client
import io
import os
import time
import urllib.error
import urllib.request
import zipfile
from pathlib import Path

import platformdirs

from mfm_sim._text import print_notice
from mfm_sim._utils import rename_to_unused_path, write_file
from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.exceptions import InputError, RunError

BASE_URL = "https://mba.tuck.dartmouth.edu/pages/faculty/ken.french/ftp/"
PORTFOLIOS_FILE = "100_Portfolios_10x10_CSV.zip"
FACTORS_FILE = "F-F_Research_Data_Factors_CSV.zip"

_MAX_BYTES = 100_000_000  # compressed or uncompressed; the real files take a few MB
_INITIAL_RETRY_DELAY = 0.5  # seconds; doubles with each retry
_TIMEOUTS_PER_FILE = 10  # total deadline, for a slow transfer that never triggers the socket timeout


class _FetchError(Exception):
    def __init__(self, cause: str, *, transient: bool) -> None:
        super().__init__(" ".join(cause.split()))
        self.is_transient = transient


def get_data_directory() -> Path:
    """Return the download directory: $MFM_SIM_DATA, or else the platform's per-user data directory."""
    path = os.environ.get("MFM_SIM_DATA")
    return Path(path).expanduser() if path else platformdirs.user_data_path("mfm-sim", appauthor=False)


def download_french_data(
    base_url: str | None = None,
    output_directory: str | os.PathLike[str] | None = None,
    timeout: float = 30.0,
    retries: int = 3,
) -> list[Path]:
    """Fetch the portfolios and the factors, and return their paths in that order.

    `base_url` defaults to $MFM_SIM_BASE_URL, then BASE_URL. `timeout` is the socket timeout in
    seconds, and `retries` the number of further attempts after a transient failure.
    Nothing is written until both files are complete, so a failure cannot mix two data versions.
    """
    resolved_url = base_url or os.environ.get("MFM_SIM_BASE_URL") or BASE_URL
    if not resolved_url.lower().startswith(("http://", "https://")):
        raise InputError(f"the base URL must start with http:// or https://, got {resolved_url!r}")
    timeout = validate_number("timeout", timeout, 0, 86_400, "(]")
    retries = validate_integer("retries", retries, 0)
    directory = get_data_directory() if output_directory is None else Path(output_directory).expanduser()
    bodies = {
        directory / name: _fetch_with_retries(f"{resolved_url.rstrip('/')}/{name}", timeout, retries)
        for name in (PORTFOLIOS_FILE, FACTORS_FILE)
    }
    for path, body in bodies.items():
        # The library revises its history, so an earlier download cannot be fetched again.
        if path.is_file() and path.read_bytes() != body:
            print_notice(
                f"The earlier {path.name} differs, and is kept as {rename_to_unused_path(path, 'old').name}."
            )
        write_file(path, body)
    return list(bodies)


def _fetch_with_retries(url: str, timeout: float, retries: int) -> bytes:
    attempt_count = 0
    while True:
        attempt_count += 1
        try:
            body = _fetch_url(url, timeout)
            _check_zip(body)
            return body
        except _FetchError as error:
            if not error.is_transient or attempt_count > retries:
                suffix = f" ({attempt_count} attempts)" if attempt_count > 1 else ""
                raise RunError(f"cannot download {url}: {error}{suffix}") from error
        time.sleep(_INITIAL_RETRY_DELAY * 2 ** min(attempt_count - 1, 5))


def _fetch_url(url: str, timeout: float) -> bytes:
    deadline = time.monotonic() + _TIMEOUTS_PER_FILE * timeout
    body = bytearray()
    try:
        request = urllib.request.Request(url, headers={"User-Agent": "mfm-sim"})
        with urllib.request.urlopen(request, timeout=timeout) as response:
            _check_size(response.length or 0)
            while chunk := response.read1(1 << 16):
                body += chunk
                _check_size(len(body))
                if time.monotonic() > deadline:
                    raise _FetchError("the transfer is too slow", transient=True)
            if response.length:
                raise _FetchError(f"the transfer was cut off after {len(body)} bytes", transient=True)
    except urllib.error.HTTPError as error:
        error.close()
        is_transient = error.code >= 500 or error.code in (408, 429)
        raise _FetchError(f"HTTP {error.code} {error.reason}", transient=is_transient) from error
    except (ValueError, OverflowError, http.client.InvalidURL) as error:
        raise _FetchError(f"the URL is not valid ({error})", transient=False) from error
    except (OSError, http.client.HTTPException) as error:
        raise _FetchError(str(getattr(error, "reason", error)), transient=True) from error
    return bytes(body)


def _check_zip(body: bytes) -> None:
    if body and not body.startswith(b"PK"):
        description = "a web page" if b"<html" in body[:2000].lower() else "something else"
        raise _FetchError(f"the server sent {description} instead of a zip file", transient=False)
    try:
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            total_size = sum(member.file_size for member in archive.infolist())
            is_intact = total_size > 0 and (total_size > _MAX_BYTES or archive.testzip() is None)
    except Exception:  # each compression method raises a different exception
        is_intact = False
    if not is_intact:
        raise _FetchError("the zip file is cut off or damaged", transient=True)
    _check_size(total_size)


def _check_size(size: int) -> None:
    if size > _MAX_BYTES:
        raise _FetchError(f"it is larger than the limit of {_MAX_BYTES / 1e6:g} MB", transient=False)
