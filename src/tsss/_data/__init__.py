"""Rows, their columns, sites and folds; in memory or lazy."""
