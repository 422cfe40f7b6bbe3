"""Starting Rscript, connecting to it, and converting values between Python and R source text.

The connection is a loopback socket, the only portable binary channel in base R.
"""

import ast
import contextlib
import math
import os
import secrets
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil

from mfm_sim.isolation.process import POLL_SECONDS, ProcessDiedError
from mfm_sim.isolation.startup import CHILD_ENVIRONMENT, KILL_GROUP_ON_EOF, kill_process_tree
from mfm_sim.plugins.component import NO_DEFAULT, NON_SCALAR, SCALAR_TYPES

# The standard input of Rscript closes when this process exits for any reason.
_POSIX_WRAPPER = ["/bin/sh", "-c", f'{KILL_GROUP_ON_EOF} exec "$@" 3<&- </dev/null', "sh"]


class SocketChannel:
    def __init__(self, connection: socket.socket, is_alive: Callable[[], bool]) -> None:
        """Wrap a socket to a process. `is_alive` returns whether that process is running.

        The socket alone does not indicate that, since a child of a terminated process may keep it open.
        """
        self.connection, self._is_alive = connection, is_alive

    def _transfer_bytes(
        self, transfer: Callable[[memoryview], int], content: memoryview, deadline: float
    ) -> None:
        while content:
            try:
                self.connection.settimeout(min(POLL_SECONDS, max(deadline - time.monotonic(), 1e-3)))
                byte_count = transfer(content)
            except TimeoutError:
                if time.monotonic() > deadline:
                    raise
                if self._is_alive():
                    continue
                byte_count = 0
            except OSError:
                byte_count = 0
            if not byte_count:
                raise ProcessDiedError
            content = content[byte_count:]

    def write(self, content: bytes | bytearray) -> None:
        self._transfer_bytes(self.connection.send, memoryview(content), math.inf)

    def read(self, size: int, deadline: float = math.inf) -> bytearray:
        """Read `size` bytes. A TimeoutError is raised once `time.monotonic()` passes the deadline."""
        content = bytearray(size)
        self._transfer_bytes(self.connection.recv_into, memoryview(content), deadline)
        return content

    def close(self) -> None:
        self.connection.close()


class Rscript:
    """An Rscript process, which connects to the loopback port and sends the password in MFM_SIM_PARENT."""

    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str], cwd: str | None = None
    ) -> None:
        self._password = secrets.token_hex(16).encode()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.2)
        port_and_password = f"{self._listener.getsockname()[1]} {self._password.decode()}"
        self._popen = subprocess.Popen(
            [*_POSIX_WRAPPER, *command] if os.name == "posix" else command,
            stdin=subprocess.PIPE,
            cwd=cwd,
            env={**environment, **CHILD_ENVIRONMENT, "MFM_SIM_PARENT": port_and_password},
            # Only the parent handles Ctrl-C. The first argument applies to POSIX, the second to Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.process = psutil.Process(self._popen.pid)

    def get_exit_code(self) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._popen.wait(1)
        return self._popen.returncode

    def _is_alive(self) -> bool:
        return self._popen.poll() is None

    def accept_connection(self, deadline: float = math.inf) -> SocketChannel:
        """Wait for the child to connect."""
        while self._is_alive():
            if time.monotonic() > deadline:
                raise TimeoutError
            with contextlib.suppress(OSError):
                connection, _ = self._listener.accept()
                connection.settimeout(10)
                if secrets.compare_digest(connection.recv(len(self._password)), self._password):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return SocketChannel(connection, self._is_alive)
                connection.close()
        raise ProcessDiedError

    def kill(self) -> None:
        """Kill the child, and every process that it started."""
        self._listener.close()
        kill_process_tree(self.process)
        self._popen.wait()
        assert self._popen.stdin is not None
        self._popen.stdin.close()


class UnsupportedRValue(NamedTuple):
    """A placeholder for an R value that cannot be converted to Python."""

    kind: str


def to_r_literal(value: Any) -> str:
    """Return R source text for a setting. Strings are fully escaped, so that they cannot inject code."""
    if value is None:
        return "NULL"
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, str):
        return '"' + "".join(f"\\U{{{ord(char):x}}}" for char in value) + '"'
    if isinstance(value, int | float | np.number):
        if math.isfinite(value):
            return float(value).hex()
        return str(value).replace("inf", "Inf").replace("nan", "NaN")
    if isinstance(value, Mapping):
        items = ", ".join(map(to_r_literal, value.values()))
        return f"`names<-`(list({items}), {to_r_literal(list(map(str, value)))})"
    # An R vector would coerce mixed items to one type.
    type_groups = ((str,), (bool, np.bool_), (int, float, np.number))
    item_types = {next((group for group in type_groups if isinstance(item, group)), None) for item in value}
    constructor = "list" if None in item_types or len(item_types) > 1 else "c"
    return f"{constructor}({', '.join(map(to_r_literal, value))})"


def parse_r_default(text: str) -> Any:
    """Parse the default of an R parameter. One without a default is optional, as R evaluates lazily."""
    if not text:
        return NO_DEFAULT
    with contextlib.suppress(ValueError, SyntaxError):
        value = ast.literal_eval(
            {"TRUE": "True", "FALSE": "False", "NULL": "None"}.get(text, text.removesuffix("L"))
        )
        return value if isinstance(value, SCALAR_TYPES) else NON_SCALAR
    return NON_SCALAR
