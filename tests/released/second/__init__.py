"""What release 8780058 computed, saved and pickled. `record.py` wrote the files in `stored`."""
