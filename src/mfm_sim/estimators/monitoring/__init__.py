"""Monitoring the row loadings for a break: He, Kong, Trapani and Yu (2024)."""
