"""The parent side of an R subprocess. The child side is server.R."""

import contextlib
import math
import os
import shutil
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.process import (
    PluginProcess,
    Request,
    Response,
    check_bundles_match_driver,
    compute_deadline,
)
from mfm_sim.isolation.r_connection import Rscript, UnsupportedRValue, parse_r_default, to_r_literal
from mfm_sim.linalg.arrays import Array
from mfm_sim.plugins.bundle import Bundle, Source, parse_declarations
from mfm_sim.plugins.component import Code, Interface, Traits
from mfm_sim.plugins.errors import make_crash_error
from mfm_sim.plugins.input_files import InputFiles, hash_inputs, merge_input_files
from mfm_sim.plugins.references import split_target
from mfm_sim.plugins.seeding import derive_r_seed

RResponse = dict[str, dict[str, str]]
"""The strings of a response from R, by record kind (such as "warning") and then by name."""


class RError(Exception):
    pass


class RWarning(UserWarning):
    pass


def read_r_file(path: str) -> Source:
    return Source(path, Path(path).read_bytes().decode(errors="surrogateescape"))


def get_mirror_path(path: PurePath, mirror: PurePath) -> PurePath:
    """Return the path of the copy of `path` under the directory `mirror`.

    Each drive maps to a directory with a hex-encoded name, which server.R decodes.
    """
    return mirror.joinpath(path.anchor.replace("\\", "/").encode().hex(), *path.parts[1:])


def _convert_r_error(response: RResponse) -> Exception:
    """Convert an R error to the matching Python exception, so that transient errors are retried."""
    ((condition_class, message),) = response["error"].items()
    error_types = {"cannot allocate": MemoryError, "there is no package": ImportError, "cannot open": OSError}
    error_type = next((error_types[pattern] for pattern in error_types if pattern in message), RError)
    error = (ImportError if condition_class == "packageNotFoundError" else error_type)(message)
    for calls in filter(None, response["calls"]):
        error.add_note(f"Calls in R, the innermost last:\n{calls}")
    return error


class RProcess(PluginProcess):
    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self._import_inputs: InputFiles = {}
        self._call_inputs: InputFiles = {}
        self._changed_variables: list[str] = []
        super().__init__()

    def _start(self) -> None:
        if not (rscript := shutil.which("Rscript")):
            raise InputError(
                "R plug-ins need Rscript on the PATH: install R from https://www.r-project.org, or with "
                "`apt install r-base-core`"
            )
        bundle = self.bundle
        mirror = Path(self.temp_directory, "mirror")
        cwd = Path(bundle.cwd if os.path.isdir(bundle.cwd) else get_mirror_path(Path(bundle.cwd), mirror))
        cwd.mkdir(parents=True, exist_ok=True)
        copies = [
            path for source in bundle.sources.values() for path in self._copy_if_changed(source, mirror)
        ]
        command = [rscript, str(Path(__file__).with_name("server.R"))]
        # The declared variables have the driver's values.
        variables = dict(os.environ) | bundle.variables | {"TMPDIR": self.temp_directory}
        environment = {name: value for name, value in variables.items() if value is not None}
        self._child = Rscript(command, environment, str(cwd))
        self._cleanup.callback(self._child.kill)
        self._channel, self.process = self._child.accept_connection(), self._child.process
        self._cleanup.callback(lambda: self._channel.close())
        self._paths = [path.as_posix() for path in (Path(bundle.main), mirror, *copies)]
        self._load_response: RResponse = {}

    def _load_file(self) -> None:
        with warnings.catch_warnings(action="ignore"):
            self._load_response = Response.from_call(
                lambda: self.exchange_message(["load", *self._paths], forks=False)[0]
            ).get_result()
        self._import_inputs = self._call_inputs

    def prepare_request(self, request: Request) -> None:
        if not self._load_response:
            self._load_file()
            check_bundles_match_driver([self.bundle], lambda _: self._load_response["version"])

    @staticmethod
    def _copy_if_changed(source: Source, mirror: Path) -> list[Path]:
        """Copy a source that is missing or modified on disk, and return the original and copied paths."""
        with contextlib.suppress(OSError):
            if read_r_file(source.path) == source:
                return []
        copy = Path(get_mirror_path(Path(source.path), mirror))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(source.text.encode(errors="surrogateescape"))
        return [Path(source.path), copy]

    def exchange_message(
        self, strings: list[str], forks: bool, numbers: Array | None = None, time_limit: float | None = None
    ) -> tuple[RResponse, Array]:
        encoded = [text.encode() for text in strings]
        values = b"" if numbers is None else np.asarray(numbers, float).tobytes(order="F")
        counts = np.array([forks, len(encoded), len(values) // 8, *map(len, encoded)], np.int32)
        start_time = time.time()
        with self._close_on_failure(time_limit):
            self._channel.write(b"".join([counts.tobytes(), *encoded, values]))
            deadline = compute_deadline(time_limit)
            if not forks:  # R disconnects while user code runs, since that code may close all connections.
                self._channel.close()
                self._channel = self._child.accept_connection(deadline)
            string_count, number_count = np.frombuffer(self._channel.read(8, deadline), np.int32).tolist()
            sizes = np.frombuffer(self._channel.read(4 * string_count), np.int32)
            fields = [self._channel.read(size).decode(errors="replace") for size in sizes]
            results = np.frombuffer(self._channel.read(8 * number_count))
        response: RResponse = defaultdict(dict)
        for kind, name, value in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
            response[kind][name] = value
        for message in response["warning"]:
            warnings.warn(message, RWarning, stacklevel=2)
        self._changed_variables = list(response["changed"])
        accesses = {
            os.path.normpath(path): kind
            for path, kind in response["opened"].items()
            if not Path(path).is_relative_to(self.temp_directory)
        }
        self._call_inputs = hash_inputs(accesses, [self.bundle], start_time)
        if response["restore_failed"]:
            self.close()
        if response["crashed"]:
            self.close()  # A fork that quits deletes the tempdir() that it shares with its parent.
            raise make_crash_error("R quit without a response").to_exception()
        if response["error"]:
            raise _convert_r_error(response)
        return response, results

    def _handle_request(self, request: Request, forks: bool) -> Response:
        """Run `request.function` in this process, and only the user's function in R."""
        (component,) = request.components
        function = RFunction(self, split_target(component.target)[1], request, forks)
        response = Response.from_call(
            lambda: request.function(Code(component, function, component.build_arguments()))
        )
        input_files = merge_input_files(self._import_inputs, self._call_inputs)
        return response._replace(changed_variables=[self._changed_variables], input_files=input_files)

    def _get_exit_code(self) -> int | None:
        return self._child.get_exit_code()

    def inspect_function(self, attribute: str) -> tuple[Interface, Bundle]:
        """Return the interface of the function `attribute`, and the bundle with all its dependencies."""
        bundle = self.bundle
        self._load_file()
        response, _ = self.exchange_message(["inspect", attribute], forks=False)
        if not response["found"]:
            raise make_unknown_value_error(
                f"name in {os.path.basename(bundle.main)}:", attribute, sorted(response["defined"])
            )
        names = list(response["parameter"])
        defaults = {
            name: parse_r_default(text) for name, text in response["parameter"].items() if name != "..."
        }
        has_dots = "..." in names
        positional = names[: names.index("...")] if has_dots else names
        traits = Traits.from_attributes({name: text == "TRUE" for name, text in response["flag"].items()})
        interface = Interface(defaults, tuple(positional), has_dots, has_dots, None, traits)
        interface = interface._replace(ignores_n_factors=bool(response["ignores_n_factors"]))
        sources = {path: read_r_file(path) for path in map(os.path.normpath, self._load_response["code"])}
        bundle = replace(bundle, sources=sources | bundle.sources, versions=self._load_response["version"])
        declarations = parse_declarations(list(response["depends_on"]), bundle.folder)
        source_texts = [(path, [text]) for path, text in self._load_response["code"].items()]
        return interface, bundle.with_digest(source_texts, declarations)


class RFunction:
    """A Python callable for an R function. `seconds` is the duration of the last call, measured in R."""

    def __init__(self, process: RProcess, name: str, request: Request, forks: bool) -> None:
        self.process, self.name, self.request, self.forks = process, name, request, forks
        self.seconds = math.nan

    def __call__(self, X: Array | None = None, n_factors: Any = None, /, **settings: Any) -> Any:
        """Call the R function and return the entries of its result.

        A method receives `X` and `n_factors` (r_max for a selector), and a model only its settings.
        """
        arrays = {name: value for name, value in settings.items() if isinstance(value, np.ndarray)}
        arguments = to_r_literal({name: value for name, value in settings.items() if name not in arrays})
        names = list(arrays)
        if X is not None:
            # Pass the first two arguments by name, or R would partially match a setting `n` to `n_factors`.
            first_name, second_name, *_ = [*self.request.components[0].interface.positional_names, "", ""]
            second_argument = (
                to_r_literal(n_factors)
                if isinstance(n_factors, str)
                else f"as.integer({to_r_literal(n_factors)})"
            )
            arguments = f"c(`names<-`(list({second_argument}), {to_r_literal(second_name)}), {arguments})"
            arrays, names = {"": X} | arrays, [first_name, *names]
        sizes = ", ".join(to_r_literal(array.shape) for array in arrays.values())
        shapes = f"`names<-`(list({sizes}), {to_r_literal(names)})"
        values = np.concatenate([[], *(np.ravel(array, order="F") for array in arrays.values())])
        seed, is_quiet = to_r_literal(derive_r_seed(self.request.seed)), to_r_literal(self.request.is_quiet)
        strings = ["run", self.name, seed, arguments, is_quiet, shapes]
        response, results = self.process.exchange_message(
            strings, self.forks, values, self.request.time_limit
        )
        self.seconds, offset = float(results[0]), 1
        entries: dict[str, Any] = {}
        for name, kind in response["entry"].items():
            if not kind.startswith("array"):
                entries[name] = {"NULL": None, "TRUE": True, "FALSE": False}.get(
                    kind, UnsupportedRValue(kind)
                )
                continue
            shape = [int(size) for size in kind.split()[1:]]
            entries[name] = results[offset : offset + math.prod(shape)].reshape(shape, order="F")
            offset += math.prod(shape)
        for name in [name for name in entries if "[[" in name]:  # the items of a list of loadings
            entries.setdefault(name.partition("[[")[0], []).append(entries.pop(name))
        return list(entries.values()) if response["unnamed"] else entries
