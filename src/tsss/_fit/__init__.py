"""From the estimator's arguments and the user's arrays to a fit on a given mesh."""
