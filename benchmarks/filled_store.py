"""A stored study of full size, without the time that computing it takes.

The code reads the store's format directly, so that it serves every release with format 3.
"""

import contextlib
import json
import random
import sqlite3
import zlib
from pathlib import Path


def fill_replications(directory: Path, replication_count: int) -> None:
    """Add copies of each method's first outcome, with random errors and times, up to `replication_count`."""
    rng = random.Random(0)
    with contextlib.closing(sqlite3.connect(directory / "results.sqlite")) as connection, connection:
        query = "SELECT key, body FROM outcomes WHERE replication = 0 AND key NOT GLOB 'origin *'"
        for key, first_body in connection.execute(query).fetchall():
            outcome = json.loads(first_body)
            for replication in range(1, replication_count):
                metrics = {
                    name: value if name.startswith("rank_") else value * rng.uniform(0.7, 1)
                    for name, value in outcome["metrics"].items()
                }
                body = json.dumps(outcome | {"metrics": metrics})
                row = key, replication, body, zlib.crc32(body.encode())
                connection.execute("INSERT OR IGNORE INTO outcomes VALUES (?, ?, ?, ?)", row)
