"""Estimating a prior by likelihood."""
