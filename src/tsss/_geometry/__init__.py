"""Checked points, triangulations, and polynomials on their triangles."""
