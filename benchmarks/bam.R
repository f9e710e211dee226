# Fits mgcv's bam with a spline on the sphere and linear terms. regression.py runs it:
#   Rscript bam.R FOLDER TERMS FAMILY K M
# FOLDER holds train.csv and test.csv. It prints the fit's seconds, and then the predictions.
suppressPackageStartupMessages(library(mgcv))

arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(file.path(arguments[1], "train.csv"))
test <- read.csv(file.path(arguments[1], "test.csv"))
formula <- as.formula(sprintf(
  'y ~ s(lat, lon, bs = "sos", k = %s, m = %s) %s', arguments[4], arguments[5], arguments[2]
))
family <- switch(arguments[3],
  gaussian = gaussian(), poisson = poisson(), negative_binomial = nb(), binomial = binomial(),
  gamma = Gamma("log")
)
seconds <- system.time(fit <- bam(formula, family, train, discrete = TRUE, nthreads = 2))
cat(seconds[["elapsed"]], predict(fit, test, type = "response", discrete = FALSE), sep = "\n")
