"""Confining the log handlers that user code adds on import to that code's calls.

Loggers are process-wide, so each reimport would otherwise duplicate every log line.
"""

import contextlib
import logging
from collections.abc import Iterator


def _list_handlers() -> list[tuple[logging.Logger, logging.Handler]]:
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return [
        (logger, handler)
        for logger in loggers
        if isinstance(logger, logging.Logger)
        for handler in logger.handlers
        if not isinstance(handler, logging.NullHandler)
    ]


class LogHandlers:
    def __init__(self) -> None:
        self._handlers: list[tuple[logging.Logger, logging.Handler]] = []

    def _detach_handlers(self) -> None:
        for logger, handler in self._handlers:
            logger.removeHandler(handler)

    @contextlib.contextmanager
    def capture_handlers(self) -> Iterator[None]:
        """Record the handlers that are added in this block, and detach them on exit."""
        existing = _list_handlers()
        try:
            yield
        finally:
            self._handlers = [pair for pair in _list_handlers() if pair not in existing]
            self._detach_handlers()

    @contextlib.contextmanager
    def attach_handlers(self) -> Iterator[None]:
        for logger, handler in self._handlers:
            logger.addHandler(handler)
        try:
            yield
        finally:
            self._detach_handlers()

    def close(self) -> None:
        for _, handler in self._handlers:
            handler.close()
