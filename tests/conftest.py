import os
import signal
import sys
from typing import NamedTuple
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run in parallel, on small matrices

import pytest
from hypothesis import settings
from matplotlib.figure import Figure

from mfm_sim.cli.main import main
from mfm_sim.isolation.startup import allow_forkserver

allow_forkserver()  # as the command does; new interpreters would take most of the time of the tests
settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")
# A shell's background jobs ignore Ctrl-C, and so would the commands that tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


class CommandResult(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, from an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MFM_SIM_DATA", str(tmp_path / "downloads"))

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return CommandResult(code, *capsys.readouterr())

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time; tests of other things skip it."""
    monkeypatch.setattr("mfm_sim.reporting.render.figure.Plot.render", lambda _: {"png": b""})


@pytest.fixture
def drawn_axes(monkeypatch):
    """Each figure's panels by its name, drawn but not rendered."""
    drawn = {}

    def draw_plot(plot):
        plot.draw(figure := Figure())
        drawn[plot.name] = figure.axes
        return {"png": b""}

    monkeypatch.setattr("mfm_sim.reporting.render.figure.Plot.render", draw_plot)
    return drawn


@pytest.fixture(
    params=["1 worker", *(pytest.param(workers, marks=pytest.mark.slow) for workers in ("2 workers", "dask"))]
)
def backend_settings(request):
    """Settings for each way to run. The Dask cluster stays up between a test's studies."""
    if request.param != "dask":
        yield {"n_jobs": int(request.param[0])}
        return
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        yield {"backend": {"name": "dask", "address": cluster.scheduler_address}}


@pytest.fixture
def working_directory(tmp_path, monkeypatch):
    """An empty working directory, whose modules are unloaded after the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    with mock.patch.dict(os.environ):
        yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
