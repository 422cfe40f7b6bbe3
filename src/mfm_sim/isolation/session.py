"""Loading the bundles of a call in this process, seeding their generators and restoring their state."""

import contextlib
import gc
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mfm_sim.isolation.importer import PluginImporter
from mfm_sim.isolation.library_patches import isolate_environment
from mfm_sim.isolation.log_handlers import LogHandlers
from mfm_sim.isolation.pickling import UNPICKLED_CODE
from mfm_sim.isolation.process import Request
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.component import Code, Component, load_builtin_code
from mfm_sim.plugins.file_recorder import record_file_accesses
from mfm_sim.plugins.input_files import InputFiles, hash_inputs, merge_input_files
from mfm_sim.plugins.references import split_target
from mfm_sim.plugins.seeding import seed_global_generators

_SLOW_IMPORT_SECONDS = 0.02


def _prefix_names(index: int, generators: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{index} {name}": generator for name, generator in generators.items()}


class Session:
    def __init__(self, bundles: Sequence[Bundle]) -> None:
        self._bundles, self.reads_large_arrays = bundles, False
        self._is_import_deterministic: bool | None = None
        self.is_unrestorable = False
        self._load_bundles()

    def _load_bundles(self) -> None:
        self._importers_by_key: dict[object, PluginImporter] = {}
        self._environment_changes: dict[Any, Any] = {}
        self._log_handlers = LogHandlers()
        start_time = time.time()
        # Import-time side effects must apply to this plug-in's calls only.
        with (
            np.errstate(),
            isolate_environment(self._environment_changes, records_changes=True),
            self._log_handlers.capture_handlers(),
            record_file_accesses() as accesses,
        ):
            for bundle in self._bundles:
                if bundle.load_key not in self._importers_by_key:
                    self._importers_by_key[bundle.load_key] = PluginImporter(bundle, self.reads_large_arrays)
            self._float_errors: dict[str, Any] = dict(np.geterr())
        self._import_seconds = time.time() - start_time
        self._import_inputs = hash_inputs(accesses, self._bundles, start_time)
        self.input_files: InputFiles = self._import_inputs
        """The undeclared files that the import and the last call have read."""
        self.importers = [self._importers_by_key[bundle.load_key] for bundle in self._bundles]
        self._reset_call_state()

    def close(self) -> None:
        """Release the log files and the memory of the loaded code."""
        self._log_handlers.close()
        self._importers_by_key, self.importers = {}, []
        UNPICKLED_CODE.clear()
        # Modules form reference cycles. After a fast import they are too small to justify a collection.
        if self._import_seconds > _SLOW_IMPORT_SECONDS:
            gc.collect()

    def reload_bundles(self) -> None:
        self.close()
        self._load_bundles()

    def _reset_call_state(self) -> None:
        self._new_generators: list[dict[str, Any]] = [{} for _ in self._bundles]
        self.changed_variables: list[list[str]] = [[] for _ in self._bundles]
        """For each bundle, the variables that calls have changed."""

    def restore_state(self) -> None:
        """Restore the post-import state, if a call has changed it."""
        if not any(self.changed_variables):
            return
        # If the import is nondeterministic, as with an unseeded generator, restoring would fix one state.
        if self._is_import_deterministic and all(
            importer.restore_state() for importer in self._importers_by_key.values()
        ):
            self._reset_call_state()
            return
        fingerprints = [importer.state.fingerprints for importer in self.importers]
        self.is_unrestorable = bool(self._is_import_deterministic)
        self.reload_bundles()
        self._is_import_deterministic = fingerprints == [
            importer.state.fingerprints for importer in self.importers
        ]

    @contextlib.contextmanager
    def activate(self, keeps_patches: bool = False, locks_arrays: bool = False) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(**self._float_errors))
            stack.enter_context(isolate_environment(self._environment_changes, records_changes=False))
            stack.enter_context(self._log_handlers.attach_handlers())
            UNPICKLED_CODE[:] = [
                code for importer in self._importers_by_key.values() for code in importer.unpickled_code
            ]
            for importer in self.importers[:1]:
                stack.enter_context(importer.activate())
            for importer in self._importers_by_key.values():
                stack.enter_context(importer.patches.apply_changes(keeps_patches))
                stack.enter_context(
                    importer.state.lock_large_arrays() if locks_arrays else contextlib.nullcontext()
                )
            yield

    def _load_codes(self, components: Sequence[Component]) -> list[Code]:
        importers, codes = iter(self.importers), []
        for component in components:
            if component.is_builtin:
                codes.append(load_builtin_code(component))
                continue
            importer = next(importers)
            objects = {key: value for key, value in importer.objects.items() if key}
            function = importer.resolve_attribute(split_target(component.target)[1])
            codes.append(Code(component, function, component.build_arguments() | objects, importer.activate))
        return codes

    def _run_seeded(self, request: Request) -> Any:
        named_generators: dict[str, Any] = {}
        for index, importer in enumerate(self.importers):
            named_generators |= _prefix_names(
                index, importer.generators.by_name | self._new_generators[index]
            )
        ordered_generators = [
            generator for importer in self.importers for generator in importer.ordered_generators
        ]
        if not request.carries_state:
            for importer in self._importers_by_key.values():
                importer.restore_paths()
        start_time = time.time()
        try:
            with (
                record_file_accesses() as accesses,
                seed_global_generators(request.seed, ordered_generators, named_generators) as reseed,
                self.activate(request.carries_state, request.locks_arrays),
            ):
                for index, importer in enumerate(self.importers):  # for modules imported during the call
                    importer.reseed = lambda generators, index=index: reseed(_prefix_names(index, generators))
                return request.function(*self._load_codes(request.components))
        finally:
            call_inputs = hash_inputs(accesses, self._bundles, start_time)
            self.input_files = merge_input_files(self._import_inputs, call_inputs)
            # Skip the comparison once persistent state has changed, since a cache may grow large.
            if not (request.carries_state and any(self.changed_variables)):
                self.changed_variables = [
                    importer.state.find_changed_variables() for importer in self.importers
                ]

    def run_request(self, request: Request) -> Any:
        result = self._run_seeded(request)
        if not any(self.changed_variables):
            return result
        previous_generators = self._new_generators
        self._new_generators = [importer.generators.find_new_generators() for importer in self.importers]
        if list(map(len, previous_generators)) == list(map(len, self._new_generators)):
            return result
        # The call created and stored a generator with a user-defined seed. Repeat the call with that
        # generator reseeded.
        return self._run_seeded(request)
