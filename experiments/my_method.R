# A worked plug-in in R. Try it with: mfm-sim run experiment=benchmark plugin=my_method.R:my_method

# Two-way PCA after clipping the largest entries. X has dim (T, p, q), and n_factors is c(p0, q0).
my_method <- function(X, n_factors, quantile = 0.98) {
  bound <- stats::quantile(abs(X), quantile)
  X[] <- pmin(pmax(X, -bound), bound)
  leading <- function(side, k) eigen(second_moment(X, side), symmetric = TRUE)$vectors[, seq_len(k), drop = FALSE]
  list(R = leading(2, n_factors[1]), C = leading(3, n_factors[2]))
}

# A selector returns two numbers: here the largest ratio of eigenvalues on each side.
my_selector <- function(X, r_max) {
  sapply(2:3, function(side) {
    values <- eigen(second_moment(X, side), symmetric = TRUE, only.values = TRUE)$values
    which.max(values[1:r_max] / values[2:(r_max + 1)])
  })
}

# The sum over t of X_t X_t' (side 2) or X_t' X_t (side 3).
second_moment <- function(X, side) {
  tcrossprod(matrix(aperm(X, c(side, setdiff(1:3, side))), dim(X)[side]))
}
