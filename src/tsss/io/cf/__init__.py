"""The CF conventions: what is missing, where the points are, and what an output must say."""
