"""Choosing the mesh, when none is given."""
