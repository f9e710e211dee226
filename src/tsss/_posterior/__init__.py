"""A solved model, and its uncertainty."""
