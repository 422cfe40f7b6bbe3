import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

from mfm_sim.data.download import FACTORS_FILE, PORTFOLIOS_FILE


def test_download_success_and_failure(cli, tmp_path):
    for name in (PORTFOLIOS_FILE, FACTORS_FILE):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("made_up.csv", name)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        base_url = f"http://127.0.0.1:{server.server_port}"
        failed_run = cli("download", "--base-url", f"{base_url}/absent")
        successful_run = cli("download", "--base-url", base_url)
        server.shutdown()
    assert failed_run.code == 1
    assert "HTTP 404" in failed_run.err
    assert "Traceback" not in failed_run.err
    assert successful_run.code == 0
    for name in (PORTFOLIOS_FILE, FACTORS_FILE):
        assert (tmp_path / "downloads" / name).read_bytes() == (tmp_path / name).read_bytes()
