"""Rules for what the caller left open: the prior, the mesh and the penalty."""
