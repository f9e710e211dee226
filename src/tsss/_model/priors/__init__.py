"""The priors of a map: one file for each."""
