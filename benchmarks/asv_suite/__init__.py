"""Time and peak memory of each stage, for asv."""
