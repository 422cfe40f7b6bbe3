"""Estimators, rank selectors and tests for matrix factor models."""
