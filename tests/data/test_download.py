import http.server
import io
import subprocess
import sys
import threading
import zipfile

import pytest

from mfm_sim.data import download
from mfm_sim.data.download import FACTORS_FILE, PORTFOLIOS_FILE, download_french_data, get_data_directory
from mfm_sim.exceptions import InputError, RunError


def make_zip(text):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", text)
    return file.getvalue()


ZIP = make_zip("1,2,3\n" * 50)
OK_RESPONSE = (200, ZIP, len(ZIP))


class ScriptedHandler(http.server.BaseHTTPRequestHandler):
    """Sends `server.responses` in order and repeats the last. For None, it sends no response."""

    def do_GET(self):
        self.server.requests.append(self.path)
        response = self.server.responses[min(len(self.server.requests), len(self.server.responses)) - 1]
        if response is None:
            self.server.finished.wait(5)
            return
        status, body, length = response
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "_INITIAL_RETRY_DELAY", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), ScriptedHandler) as server:
        server.requests, server.responses, server.finished = [], [OK_RESPONSE], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/ftp"
        monkeypatch.setattr(download, "BASE_URL", server.url + "/default")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_both_files_downloaded(server, tmp_path):
    paths = download_french_data(server.url, tmp_path / "new")
    assert paths == [tmp_path / "new" / PORTFOLIOS_FILE, tmp_path / "new" / FACTORS_FILE]
    assert [path.read_bytes() for path in paths] == [ZIP, ZIP]
    assert server.requests == [f"/ftp/{PORTFOLIOS_FILE}", f"/ftp/{FACTORS_FILE}"]


def test_earlier_version_preserved(server, tmp_path):
    (tmp_path / FACTORS_FILE).write_bytes(b"an earlier version")
    for _ in range(2):
        download_french_data(server.url, tmp_path)
    assert [path.read_bytes() for path in tmp_path.glob("*.old*")] == [b"an earlier version"]


def test_environment_sets_url_and_directory(server, tmp_path, monkeypatch):
    monkeypatch.setenv("MFM_SIM_BASE_URL", server.url + "/")
    monkeypatch.setenv("MFM_SIM_DATA", str(tmp_path))
    assert download_french_data()[0].parent == get_data_directory() == tmp_path
    assert server.requests[0] == f"/ftp/{PORTFOLIOS_FILE}"


def test_transient_failures_retried(server, tmp_path):
    server.responses = [(503, b"", 0), (200, ZIP[:50], len(ZIP)), OK_RESPONSE]
    assert download_french_data(server.url, tmp_path, retries=2)[0].read_bytes() == ZIP


@pytest.mark.parametrize(
    ("response", "cause", "attempt_count"),
    [
        ((404, b"", 0), "HTTP 404", 1),
        ((200, b"<html>Sorry</html>", None), "a web page", 1),
        ((200, ZIP[:50], len(ZIP)), "cut off after 50 bytes", 2),
        ((200, ZIP[:50], None), "cut off or damaged", 2),
        ((200, ZIP[:40] + b"?" + ZIP[41:], None), "cut off or damaged", 2),
        ((200, b"", 10**9), "limit", 1),
        ((200, b"PK" * 1000, None), "limit", 1),
        ((200, make_zip("0" * 2000), None), "limit", 1),
        (None, "timed out", 2),
    ],
    ids=[
        "404",
        "html",
        "short body",
        "truncated zip",
        "corrupt",
        "large length",
        "large body",
        "large content",
        "timeout",
    ],
)
def test_failure_leaves_directory_unchanged(server, tmp_path, monkeypatch, response, cause, attempt_count):
    monkeypatch.setattr(download, "_MAX_BYTES", 1000)
    (tmp_path / PORTFOLIOS_FILE).write_bytes(b"earlier")
    server.responses = [OK_RESPONSE, response]
    with pytest.raises(RunError, match=f"^cannot download .*{FACTORS_FILE}: .*{cause}.*$"):
        download_french_data(server.url, tmp_path, timeout=5 if response else 0.5, retries=1)
    assert len(server.requests) == 1 + attempt_count
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {PORTFOLIOS_FILE: b"earlier"}


def test_invalid_settings_send_no_request(server, tmp_path):
    for settings, parameter in [
        ({"base_url": server.url.removeprefix("http://")}, "base URL"),
        ({"timeout": 0}, "timeout"),
        ({"retries": -1}, "retries"),
    ]:
        with pytest.raises(InputError, match=f"{parameter} must"):
            download_french_data(**{"base_url": server.url, "output_directory": tmp_path} | settings)
    assert not server.requests


def test_import_avoids_numerical_libraries():
    code = "import sys, mfm_sim.data.download; print({'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
