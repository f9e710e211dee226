"""A finished fit and its uncertainty."""
