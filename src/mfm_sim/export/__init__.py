"""Replication packages: exporting, rerunning and comparing them."""
