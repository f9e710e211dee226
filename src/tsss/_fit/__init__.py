"""From the estimator's arguments and the user's arrays to a posterior. See `sequence`."""
