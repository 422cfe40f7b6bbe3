"""Data-generating processes: noise distributions, and models that draw a sample with its ground truth."""
