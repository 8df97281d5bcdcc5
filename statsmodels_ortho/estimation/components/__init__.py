"""The variances of two terms' effects in a linear model, and their covariance."""
