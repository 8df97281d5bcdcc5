"""What the rows of a dynamic panel read of earlier outcomes, and how the regressors follow."""
