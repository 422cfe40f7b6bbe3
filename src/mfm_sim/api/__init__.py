"""High-level entry points, shared by the Python API and the command line."""
