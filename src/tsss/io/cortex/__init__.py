"""Data on the cortex: their files, hemispheres, masks and fits."""
