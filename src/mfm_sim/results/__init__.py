"""Summarising stored outcomes."""
