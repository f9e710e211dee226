"""Users' files and the objects that hold them. Optional packages are imported when needed."""
