"""The changes to the `versions` table that a stale listing does not show yet.

Each change leaves the row that it replaced in a table in memory, until the lag has passed.
A change that has been dropped from there cannot be hidden again, so listings never go back.
"""

import heapq
import sqlite3
from collections.abc import Iterator

from .settings import EmulatorSettings

_SCHEMA = """
PRAGMA temp_store = MEMORY;
CREATE TEMP TABLE changes (
    id INTEGER PRIMARY KEY, moment REAL NOT NULL,
    bucket TEXT NOT NULL, key BLOB NOT NULL, version_id TEXT NOT NULL,
    old_sequence INTEGER, old_record TEXT);
CREATE INDEX changes_by_moment ON changes (moment);
CREATE INDEX changes_by_version ON changes (bucket, key, version_id);
"""
_NOTE = """
INSERT INTO changes SELECT NULL, :now, :bucket, :key, :version_id, sequence, record
FROM (SELECT 1) LEFT JOIN versions ON bucket = :bucket AND key = :key AND version_id = :version_id
"""
# By id, so that changes show in their own order even if the clock has been put back.
_SETTLE = """
DELETE FROM changes
WHERE id <= (SELECT max(id) FROM changes INDEXED BY changes_by_moment WHERE moment <= ?)
"""
_SAME_VERSION = "c.bucket = v.bucket AND c.key = v.key AND c.version_id = v.version_id"
_UNCHANGED_ROWS = f"""
SELECT key, -sequence, record FROM versions v
WHERE bucket = ? AND key >= ? AND NOT EXISTS (SELECT 1 FROM changes c WHERE {_SAME_VERSION})
ORDER BY key, sequence DESC
"""
_REPLACED_ROWS = f"""
SELECT key, -old_sequence, old_record FROM changes v
WHERE bucket = ? AND key >= ? AND old_record IS NOT NULL
    AND NOT EXISTS (SELECT 1 FROM changes c WHERE {_SAME_VERSION} AND c.id < v.id)
ORDER BY key, old_sequence DESC
"""


class History:
    def __init__(self, db: sqlite3.Connection, settings: EmulatorSettings) -> None:
        self._db = db
        self._settings = settings
        db.executescript(_SCHEMA)

    def note(self, bucket: str, key: bytes, version_id: str) -> None:
        """Call before the row changes, in the same transaction."""
        self._drop_old_changes()
        row = {"bucket": bucket, "key": key, "version_id": version_id}
        self._db.execute(_NOTE, {"now": self._settings.now(), **row})

    def advance(self) -> None:
        """Show the changes that are older than the lag."""
        with self._db:
            self._drop_old_changes()

    def catch_up(self, bucket: str) -> None:
        """Show every change to the bucket so far."""
        with self._db:
            self._db.execute("DELETE FROM changes WHERE bucket = ?", (bucket,))

    def records(self, bucket: str, start: bytes) -> Iterator[str]:
        """The records before the hidden changes, from `start` on, newest first within a key."""
        rows = [self._db.execute(q, (bucket, start)) for q in (_UNCHANGED_ROWS, _REPLACED_ROWS)]
        return (record for _, _, record in heapq.merge(*rows))

    def _drop_old_changes(self) -> None:
        self._db.execute(_SETTLE, (self._settings.now() - self._settings.listing_lag_seconds,))
