"""What a model does differently if its family is not Gaussian."""
