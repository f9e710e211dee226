"""Choosing the penalty within a space, and one space among several."""
