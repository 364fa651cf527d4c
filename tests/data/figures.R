# Writes figures.json: the predictions of a PLS model, and the figures that R gives for them.
library(pls)
set.seed(1)
x <- matrix(rnorm(72 * 5), 72)
data <- data.frame(y = round(10 + x %*% c(2, -1, 1, 0, 0) + rnorm(72) + (1:72 > 60), 3), x = I(x))
train <- data[1:60, ]
test <- data[61:72, ]
model <- plsr(y ~ x, ncomp = 1, data = train, validation = "CV")

numbers <- function(x) sprintf("[%s]", paste(sprintf("%.12g", x), collapse = ", "))
entry <- function(name, estimate, y, predicted) {
  of_pls <- function(f) f(model, estimate, newdata = test, intercept = FALSE)$val[1]
  found <- mdatools::regres(array(predicted, c(length(y), 1, 1)), matrix(y))
  sprintf(
    '"%s": {\n"y": %s,\n"predicted": %s,\n"pls": {"rmse": %.12g, "r2": %.12g},\n%s}',
    name, numbers(y), numbers(predicted), of_pls(RMSEP), of_pls(R2),
    sprintf('"mdatools": {"rmse": %.12g, "bias": %.12g, "slope": %.12g, "r2": %.12g, "rpd": %.12g}',
            found$rmse, found$bias, found$slope, found$r2, found$rpd))
}
entries <- c(
  sprintf('"made by": "pls %s, mdatools %s"', packageVersion("pls"), packageVersion("mdatools")),
  entry("calibration", "train", train$y, fitted(model)),
  entry("cross-validation", "CV", train$y, model$validation$pred),
  entry("test", "test", test$y, predict(model, test)))
writeLines(sprintf("{\n%s\n}", paste(entries, collapse = ",\n")), "figures.json")
