"""Comparing results with published values."""
