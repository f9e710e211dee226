"""The studies of the paper, one module each. reproduce.py runs them."""
