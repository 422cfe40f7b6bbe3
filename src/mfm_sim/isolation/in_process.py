"""Loading and calling user Python code in this process, which may be a worker or its subprocess."""

import bdb
import contextlib
import io
import os
import pickle
import re
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from mfm_sim.isolation.process import Request, Response, check_bundles_match_driver, get_tokens
from mfm_sim.isolation.session import Session
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.component import Interface, inspect_interface
from mfm_sim.plugins.fingerprint import find_library_versions, hash_source
from mfm_sim.plugins.libraries import hash_package_files

SESSIONS: dict[tuple[str, ...], Session] = {}
"""The code that this process has loaded, by the tokens of its bundles."""


def may_start_processes(bundle: Bundle) -> bool:
    """Return whether the code imports a process pool, whose workers can load it only from the subprocess."""
    return any(name.startswith(("multiprocessing", "concurrent")) for name in bundle.imports)


def _copy_via_pickle(value: Any) -> Any:
    """Copy `value` through pickle, as a transfer to another process would."""
    return pickle.loads(pickle.dumps(value, protocol=5))


@contextlib.contextmanager
def _suppress_output() -> Iterator[None]:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield


def _inspect_session(session: Session, bundle: Bundle, attribute: str) -> tuple[Interface, Bundle]:
    importer = session.importers[0]
    with session.activate():
        code, imports = importer.resolve_attribute(attribute), importer.read_imports()
        main_package = (bundle.main or getattr(code, "__module__", None) or "").partition(".")[0]
        interface, declarations = inspect_interface(code), importer.collect_declarations(code)
    bundle = replace(bundle, sources=importer.sources, imports=imports)
    versions = find_library_versions(bundle.imports)
    sources = [(main_package, [hash_package_files(main_package)])] if main_package in versions else []
    for name, source in sorted(bundle.sources.items()):
        sources.append((source.path, [name, hash_source(source.text)]))
    installed = tuple(
        package for package, version in versions.items() if package == main_package or "(build" in version
    )
    bundle = replace(bundle, versions=versions, installed=installed)
    return interface, bundle.with_digest(sources, declarations)


def inspect_bundle(bundle: Bundle, attribute: str) -> tuple[Interface, Bundle]:
    """Load the code. Return the interface of `attribute`, and the bundle with all its dependencies."""
    with contextlib.closing(Session([bundle])) as session:
        return _inspect_session(session, bundle, attribute)


def close_session(tokens: tuple[str, ...]) -> None:
    if tokens in SESSIONS:
        SESSIONS.pop(tokens).close()


def close_sessions() -> None:
    for tokens in list(SESSIONS):
        close_session(tokens)


def prepare_session(bundles: Sequence[Bundle], carries_state: bool = False) -> None:
    """Load the code, or restore its post-import state if it is already loaded."""
    if get_tokens(bundles) not in SESSIONS:
        check_bundles_match_driver(bundles, lambda bundle: find_library_versions(bundle.imports))
        for bundle in bundles:  # A remote worker has its own environment.
            os.environ.update({name: value for name, value in bundle.variables.items() if value is not None})
        SESSIONS[get_tokens(bundles)] = Session(bundles)
    elif not carries_state:
        SESSIONS[get_tokens(bundles)].restore_state()


def _has_quit_debugger(error: BaseException) -> bool:
    """Return whether the user quit the debugger. Newer Python versions then raise SystemExit from pdb."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_from_debugger = frame.f_globals.get("__name__") in ("pdb", "bdb")
    return isinstance(error, bdb.BdbQuit) or (isinstance(error, SystemExit) and is_from_debugger)


def _run_request(session: Session, request: Request) -> Any:
    """Run the request, copying its arguments and its result so that no object is shared with user code."""
    components = [
        replace(component, extras=_copy_via_pickle(component.extras)) for component in request.components
    ]
    try:
        copied_request = request._replace(function=_copy_via_pickle(request.function), components=components)
        return _copy_via_pickle(session.run_request(copied_request))
    except (Exception, SystemExit) as error:
        if _has_quit_debugger(error):
            raise KeyboardInterrupt from None
        if request.opens_debugger:
            import pdb  # slow to import, and seldom needed

            print(f"{type(error).__name__}: {error}")
            with session.activate():
                pdb.post_mortem(error.__traceback__)
        raise


def handle_request(request: Request) -> Response:
    """Handle a request for code that `prepare_session` has loaded."""
    session = SESSIONS[request.tokens]
    with _suppress_output() if request.is_quiet else contextlib.nullcontext():
        response = Response.from_call(lambda: _run_request(session, request))
        is_locked = request.locks_arrays and not session.reads_large_arrays
        error_info = response.error_info
        if is_locked and error_info and re.search("read-?only|write?able", error_info.details):
            session.reads_large_arrays = True
            session.reload_bundles()
            response = Response.from_call(lambda: _run_request(session, request))
    return response._replace(
        changed_variables=session.changed_variables,
        input_files=session.input_files,
        is_unrestorable=session.is_unrestorable,
    )
