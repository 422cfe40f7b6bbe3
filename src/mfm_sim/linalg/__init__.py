"""Optimised kernels for matrices and stacks of matrices, independent of any statistical model."""
