"""The types of covariance, and what they are made from."""
