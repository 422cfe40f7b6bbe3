"""The parent side of the Python subprocess. The child side is python_server.py."""

import multiprocessing
import pickle
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import psutil
from joblib.externals.loky.backend import get_context

from mfm_sim.isolation.process import PluginProcess, ProcessDiedError, Request, Response
from mfm_sim.isolation.python_server import (
    handle_request,
    prepare_request,
    receive_response,
    run_in_fork,
    serve_requests,
)
from mfm_sim.isolation.startup import (
    ProcessSettings,
    apply_start_settings,
    get_start_method,
    kill_process_tree,
)
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.errors import CallError
from mfm_sim.plugins.fingerprint import hash_package_sources


class PythonProcess(PluginProcess):
    """A subprocess that calls the functions that it is sent. It serves any Python plug-in."""

    idle_thread_count = 2  # the main thread and the watchdog

    def __init__(
        self, settings: ProcessSettings | None = None, start_method: str = "", preloads: bool = False
    ) -> None:
        """Start the process without waiting for it. With `preloads`, it imports the built-in estimators."""
        self.settings = settings or ProcessSettings.capture()
        self._context = get_context(start_method or get_start_method())
        self._preloads = preloads
        self._prepared_code: dict[tuple[str, ...], set[str]] = {}
        super().__init__()

    def _start(self) -> None:
        self._connection, child_connection = multiprocessing.Pipe()
        parent_sentinel, sentinel_writer = multiprocessing.Pipe(duplex=False)
        self._cleanup.enter_context(self._connection)
        self._cleanup.enter_context(sentinel_writer)
        arguments = (
            self.settings,
            parent_sentinel,
            self.temp_directory,
            hash_package_sources(),
            self._preloads,
        )
        self._child = self._context.Process(
            target=serve_requests, args=(child_connection, *arguments), daemon=True
        )
        # Dask and multiprocessing workers are daemons, which may not have children because those could be
        # orphaned. This child exits with its parent.
        current_process = multiprocessing.current_process()
        was_daemon, current_process.daemon = current_process.daemon, False
        import_path, sys.path = sys.path, self.settings.import_path  # The child imports its target from here.
        with child_connection, parent_sentinel, apply_start_settings():
            try:
                self._child.start()
            finally:
                current_process.daemon, sys.path = was_daemon, import_path
            self._cleanup.callback(self._child.join, 1)
            self.process = psutil.Process(self._child.pid)
            self._cleanup.callback(kill_process_tree, self.process)

    def run_function(
        self, function: Callable[[], Any], forks: bool = False, time_limit: float | None = None
    ) -> Response:
        """Call a function in the subprocess, or in a fork of it."""
        message = pickle.dumps(partial(run_in_fork, function) if forks else function, protocol=5)
        try:
            with self._close_on_failure(time_limit):
                try:
                    self._connection.send_bytes(message)
                except OSError as error:
                    raise ProcessDiedError from error
                response = receive_response(self._connection, self._child, time_limit)
        except CallError as error:
            return Response(error_info=error.error_info)
        return response.value if forks and not response.error_info else response

    def prepare_request(self, request: Request) -> None:
        targets = {component.target for component in request.components}
        prepared_targets = self._prepared_code.get(request.tokens, set())
        if not targets <= prepared_targets:
            self.run_function(partial(prepare_request, request)).get_result()
            self._prepared_code[request.tokens] = prepared_targets | targets

    def _handle_request(self, request: Request, forks: bool) -> Response:
        components = [  # The subprocess has the bundles already.
            replace(component, bundle=component.bundle and Bundle(cwd="", token=component.bundle.token))
            for component in request.components
        ]
        handler = partial(handle_request, request._replace(components=components))
        response = self.run_function(handler, forks, request.time_limit)
        if not response.error_info:
            response = response.value
        if any(response.changed_variables) and not forks:  # Restore outside the next call's time limit.
            del self._prepared_code[request.tokens]
        return response

    def _get_exit_code(self) -> int | None:
        self._child.join(1)
        return self._child.exitcode
