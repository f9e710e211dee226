"""The model: priors, families, the noise, sums, and the normal equations that they define."""
