"""Covariates, varying coefficients and families: a model that is more than one surface."""
