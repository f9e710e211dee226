"""Models outside the process: saved files and pickles, of this release and of earlier ones."""
