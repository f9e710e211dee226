# Fits one mgcv smooth to each column of a response. rivals.py runs it:
#   Rscript mgcv.R FOLDER COLUMNS BASIS K ENGINE THREADS M DISCRETE
# FOLDER holds train (longitude, latitude, responses) and test (longitude, latitude) as
# column-major doubles, and receives predictions and seconds in the same form.
suppressPackageStartupMessages(library(mgcv))

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
columns <- as.integer(arguments[2])
basis <- arguments[3]
k <- as.integer(arguments[4])
engine <- arguments[5]
threads <- as.integer(arguments[6])
m <- as.integer(arguments[7])
discrete <- as.logical(arguments[8])

read_matrix <- function(name, width) {
  path <- file.path(folder, name)
  matrix(readBin(path, "double", file.size(path) / 8), ncol = width)
}
now <- function() proc.time()[["elapsed"]]

train <- read_matrix("train", 2 + columns)
test <- read_matrix("test", 2)
data <- data.frame(lon = train[, 1], lat = train[, 2], y = train[, 3])
side <- round(sqrt(k))
formula <- switch(basis,
  sos = y ~ s(lat, lon, bs = "sos", m = m, k = k),
  te = y ~ te(lat, lon, k = c(side, side))
)

# mgcv merges repeated points before it takes them as knots. On the paper's grids, whose first and
# last meridians coincide, the merged knots give a basis that cannot follow the signal, and errors
# ten or more times the paper's. Shifts of a millionth of a degree keep the repeats apart.
set.seed(0)
if (basis == "sos") data$lon <- data$lon + rnorm(nrow(data), sd = 1e-6)

# gam's basis depends on the points alone, so the columns share it, and each is charged for it.
start <- now()
if (engine == "gam") setup <- gam(formula, data = data, fit = FALSE)
seconds <- rep(now() - start, columns)

coefficients <- NULL
for (j in seq_len(columns)) {
  start <- now()
  if (engine == "gam") {
    setup$y <- setup$mf$y <- train[, 2 + j]
    fit <- gam(G = setup, method = "GCV.Cp", control = gam.control(nthreads = threads))
  } else {
    data$y <- train[, 2 + j]
    fit <- bam(formula, data = data, nthreads = threads, discrete = discrete)
  }
  seconds[j] <- seconds[j] + now() - start
  coefficients <- cbind(coefficients, coef(fit))
}

predictions <- matrix(0, nrow(test), columns)
for (rows in split(seq_len(nrow(test)), seq_len(nrow(test)) %/% 5000)) {
  block <- data.frame(lon = test[rows, 1], lat = test[rows, 2])
  predictions[rows, ] <- predict(fit, block, type = "lpmatrix") %*% coefficients
}
writeBin(as.vector(predictions), file.path(folder, "predictions"))
writeBin(seconds, file.path(folder, "seconds"))
