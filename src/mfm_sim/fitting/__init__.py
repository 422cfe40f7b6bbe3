"""Fitting, forecasting and validating models on observed data."""
