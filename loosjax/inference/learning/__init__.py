"""Learning thousands of weights, with held-out data to say how far to trust them."""
