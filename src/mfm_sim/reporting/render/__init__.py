"""Rendering tables, figures and pages to files."""
