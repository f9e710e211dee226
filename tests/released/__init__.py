"""What release 526ab30 computed, saved and pickled. `record.py` wrote the files in `stored`."""
