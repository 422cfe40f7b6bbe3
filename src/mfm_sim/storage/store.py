"""The SQLite file that holds all completed replications and the studies of one output directory.

docs/output.md describes its format.
"""

import contextlib
import json
import sqlite3
import struct
import uuid
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mfm_sim._utils import TEMPORARY_SUFFIX, make_output_directory, replace_atomically
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.storage.machine_info import Origin
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.outcome import Outcome

STORE_FILE_NAME = "results.sqlite"
LOCK_FILE_NAME = ".lock"
FORMAT_VERSION = 3  # earlier versions differ only in the fields of `Outcome`
_APPLICATION_ID = 0x4D464D53  # "MFMS"
_BUSY_TIMEOUT_SECONDS = 30
_OUTCOME_FIELDS = frozenset(Outcome._fields)
_ORIGIN_KEY_PREFIX = "origin "  # Origins are stored in the outcomes table, under keys with this prefix.
SHARD_DIRECTORY_NAME = "parts"
_ERROR_HINTS = {
    sqlite3.SQLITE_BUSY: "close the other program that has it open",
    sqlite3.SQLITE_FULL: "free some space",
}
_LOCK_ERRORS = (
    sqlite3.SQLITE_IOERR_LOCK,
    sqlite3.SQLITE_IOERR_RDLOCK,
    sqlite3.SQLITE_IOERR_UNLOCK,
    sqlite3.SQLITE_IOERR_CHECKRESERVEDLOCK,
)
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE documents (name TEXT PRIMARY KEY, body TEXT NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE outcomes (
    key TEXT NOT NULL, replication INTEGER NOT NULL, body TEXT NOT NULL, checksum INTEGER NOT NULL,
    PRIMARY KEY (key, replication)
) WITHOUT ROWID;
"""
_IMPORT_OUTCOMES_SQL = "INSERT OR IGNORE INTO main.outcomes SELECT * FROM other.outcomes"
_SELECT_CONFLICTS_SQL = """
SELECT key, replication, existing.body, incoming.body
FROM other.outcomes AS incoming CROSS JOIN main.outcomes AS existing USING (key, replication)
WHERE existing.body != incoming.body
"""
_DELETE_INVALIDATED_SQL = """
DELETE FROM other.outcomes AS incoming WHERE key = ? AND EXISTS (
    SELECT 1 FROM main.outcomes AS existing
    WHERE existing.key = ? AND existing.replication = incoming.replication AND existing.body = incoming.body
)
"""


def _describe_missing_locks(directory: Path, cause: object) -> str:
    return (
        f"cannot lock {directory} ({cause}); the store needs file locks, which some network file systems "
        "lack, so choose an out on a local disk"
    )


def acquire_lock(path: Path, timeout: float = 0) -> FileLock:
    """Lock a file, or raise `filelock.Timeout` if another process holds it."""
    lock = FileLock(path)
    try:
        # filelock warns when it falls back to a marker file. SQLite then shows whether any lock works.
        with warnings.catch_warnings(action="ignore"):
            lock.acquire(timeout)
    except Timeout:
        raise
    except (OSError, NotImplementedError) as error:
        raise InputError(_describe_missing_locks(path.parent, error)) from error
    return lock


@contextlib.contextmanager
def lock_output_directory(output_directory: Path) -> Iterator[None]:
    """Lock `output_directory` against other commands, and delete leftover temporary files.

    The operating system releases the lock when the process exits. On a file system without locks, the file
    itself is the lock, and a killed command leaves it behind.
    """
    make_output_directory(output_directory)
    try:
        lock = acquire_lock(output_directory / LOCK_FILE_NAME)
    except Timeout as error:
        raise InputError(
            f"another mfm-sim command is using {output_directory}; wait for it, or choose another out. "
            f"If none is running, one that was killed left its lock behind: delete {error.lock_file}"
        ) from None
    try:
        for directory in (output_directory, output_directory / "tables", output_directory / "figures"):
            for temp_path in directory.glob(f".*{TEMPORARY_SUFFIX}"):
                temp_path.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


class Store:
    def __init__(self, directory: Path, create: bool = False, name: str = STORE_FILE_NAME) -> None:
        self.path = directory / name
        self._manifests: dict[str, Manifest] = {}  # the parsed form of each stored document
        if not self.path.exists():
            if not create:
                raise InputError(
                    f"{directory} holds no {STORE_FILE_NAME}; give the output directory of a run"
                )
            with (
                self._translate_errors(),
                replace_atomically(self.path) as temp_path,
                contextlib.closing(sqlite3.connect(temp_path)) as connection,
            ):
                connection.executescript("PRAGMA journal_mode = OFF;" + _SCHEMA)
        self._check_header()
        with self._translate_errors():
            self._connection = sqlite3.connect(self.path, timeout=_BUSY_TIMEOUT_SECONDS)
            try:
                (status,) = self._connection.execute("PRAGMA quick_check(1)").fetchone()
                if status != "ok":
                    raise self._make_corruption_error(" ".join(status.split()))
                for table in ("documents", "outcomes"):
                    for body, checksum in self._connection.execute(
                        f"SELECT CAST(body AS BLOB), checksum FROM {table}"
                    ):
                        if body is None or zlib.crc32(body) != checksum:
                            raise self._make_corruption_error("a record fails its checksum")
            except BaseException:
                self._connection.close()
                raise

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def _make_corruption_error(self, cause: str) -> InputError:
        return InputError(
            f"{self.path} is damaged ({cause}) and was left untouched; move it away, or choose another out"
        )

    def _check_header(self) -> None:
        """Check the format from the file header, since opening the database may already write to it."""
        try:
            with self.path.open("rb") as file:
                header = file.read(100)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from error
        if len(header) < 100 or not header.startswith(b"SQLite format 3\0"):
            raise self._make_corruption_error("not an SQLite file")
        version, _, application_id = struct.unpack(">iii", header[60:72])
        if application_id == _APPLICATION_ID and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has the newer format {version} and was left untouched; "
                f"this mfm-sim reads format {FORMAT_VERSION}, so upgrade it"
            )
        if application_id != _APPLICATION_ID or version < 1:
            raise self._make_corruption_error("not an mfm-sim store")

    @contextlib.contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            extended_code = getattr(error, "sqlite_errorcode", 0)
            if extended_code in _LOCK_ERRORS:
                raise InputError(_describe_missing_locks(self.path.parent, "SQLite got no lock")) from error
            code = extended_code & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise self._make_corruption_error(str(error)) from error
            hint = _ERROR_HINTS.get(code, "check the free space and the permissions")
            raise RunError(
                f"cannot write {self.path}: {error}; what is stored is safe, so {hint} and rerun to resume"
            ) from error

    def load_outcomes(self, key: str) -> dict[int, Outcome]:
        with self._translate_errors():
            bodies = dict(
                self._connection.execute("SELECT replication, body FROM outcomes WHERE key = ?", (key,))
            )
        records = json.loads(f"[{','.join(bodies.values())}]")  # twice as fast as one call for each body
        return dict(zip(bodies, map(_deserialize_outcome, records), strict=True))

    def has_outcomes(self, key: str) -> bool:
        with self._translate_errors():
            return bool(
                self._connection.execute("SELECT 1 FROM outcomes WHERE key = ? LIMIT 1", (key,)).fetchone()
            )

    def add_outcomes(self, rows: Iterable[tuple[str, int, Outcome]]) -> None:
        """Insert or replace `rows` in one transaction."""
        records = [
            (key, replication, *_serialize_with_checksum(_get_non_default_fields(outcome)))
            for key, replication, outcome in rows
        ]
        with self._translate_errors(), self._connection:
            self._connection.executemany("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?)", records)

    def load_origins(self) -> dict[str, Origin]:
        with self._translate_errors():
            rows = self._connection.execute(
                "SELECT key, body FROM outcomes WHERE key GLOB ?", [f"{_ORIGIN_KEY_PREFIX}*"]
            )
            return {key.removeprefix(_ORIGIN_KEY_PREFIX): json.loads(body) for key, body in rows}

    def add_origin(self, origin_key: str, origin: Origin) -> None:
        with self._translate_errors(), self._connection:
            self._connection.execute(
                "REPLACE INTO outcomes VALUES (?, 0, ?, ?)",
                (_ORIGIN_KEY_PREFIX + origin_key, *_serialize_with_checksum(origin)),
            )

    def import_outcomes(
        self, copy_path: Path, invalidated_keys: Iterable[str]
    ) -> tuple[int, list[tuple[str, int, Outcome, Outcome]]]:
        """Import the missing outcomes from `copy_path`, a temporary copy of another store.

        Outcomes that this store holds under `invalidated_keys` are skipped. Return the number of added
        outcomes and the conflicts, each as (key, replication, existing outcome, incoming outcome).
        """
        execute = self._connection.execute
        with self._translate_errors():
            execute("ATTACH ? AS other", [str(copy_path)])
            try:
                with self._connection:
                    for key in invalidated_keys:
                        execute(_DELETE_INVALIDATED_SQL, [key.partition("@")[0], key])
                    conflicts = [
                        (
                            key,
                            index,
                            _deserialize_outcome(json.loads(existing)),
                            _deserialize_outcome(json.loads(incoming)),
                        )
                        for key, index, existing, incoming in execute(_SELECT_CONFLICTS_SQL)
                    ]
                    execute(f"{_IMPORT_OUTCOMES_SQL} WHERE key GLOB ?", [f"{_ORIGIN_KEY_PREFIX}*"])
                    return execute(_IMPORT_OUTCOMES_SQL).rowcount, conflicts
            finally:
                execute("DETACH other")

    def add_study(self, manifest: Manifest, is_current: bool) -> None:
        name = "manifest" if is_current else f"study {manifest.number}"
        with self._translate_errors(), self._connection:
            self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self._connection.execute(
                "INSERT INTO documents VALUES (?, ?, ?)", (name, *_serialize_with_checksum(manifest.stored))
            )

    def load_manifests(self) -> list[Manifest]:
        """Return the manifests of all studies: the current one first, then from newest to oldest."""
        with self._translate_errors():
            rows = self._connection.execute("SELECT name, body FROM documents").fetchall()
        self._manifests = {
            body: self._manifests.get(body) or Manifest.from_dict(json.loads(body)) for _, body in rows
        }
        studies = {name: self._manifests[body] for name, body in rows}
        order = sorted(studies, key=lambda name: (name == "manifest", studies[name].number), reverse=True)
        return [studies[name] for name in order]

    def set_current_study(self, manifest: Manifest) -> None:
        """Store `manifest` as the current study. The previous one is kept under its number."""
        with self._translate_errors(), self._connection:
            self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for (body,) in self._connection.execute(
                "SELECT body FROM documents WHERE name = 'manifest'"
            ).fetchall():
                name = f"study {json.loads(body).get('number', 1)}"
                self._connection.execute("UPDATE documents SET name = ? WHERE name = 'manifest'", [name])
            self._connection.execute("DELETE FROM documents WHERE name = ?", [f"study {manifest.number}"])
            self._connection.execute(
                "INSERT INTO documents VALUES ('manifest', ?, ?)", _serialize_with_checksum(manifest.stored)
            )

    def invalidate_outcomes(self, keys: Iterable[str]) -> None:
        """Move the outcomes of `keys` to new unique keys, so that they are no longer reused.

        Stored studies are updated to the new keys, and thus keep their outcomes.
        """
        new_keys = {key: f"{key}@{uuid.uuid4().hex[:8]}" for key in keys}
        if not new_keys:
            return
        with self._translate_errors(), self._connection:
            self._connection.executemany(
                "UPDATE outcomes SET key = ? WHERE key = ?", [(new, old) for old, new in new_keys.items()]
            )
            for name, body in self._connection.execute("SELECT name, body FROM documents").fetchall():
                manifest = json.loads(body)
                for scenario in manifest.get("scenarios", []):
                    for method in scenario["methods"]:
                        method["key"] = new_keys.get(method["key"], method["key"])
                self._connection.execute(
                    "REPLACE INTO documents VALUES (?, ?, ?)", (name, *_serialize_with_checksum(manifest))
                )


def _deserialize_outcome(fields: dict[str, Any]) -> Outcome:
    for name in fields.keys() - _OUTCOME_FIELDS:
        del fields[name]
    return Outcome(**fields)


def _get_non_default_fields(outcome: Outcome) -> dict[str, Any]:
    return {
        name: value
        for name, value in outcome._asdict().items()
        if value != Outcome._field_defaults.get(name, ...)
    }


def _serialize_with_checksum(content: dict[str, Any]) -> tuple[str, int]:
    body = json.dumps(content)
    return body, zlib.crc32(body.encode())
