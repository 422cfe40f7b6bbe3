"""The SQLite store and the records that it holds."""
