"""From the values of the factors to rows of the model matrix."""
