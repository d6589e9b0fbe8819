"""What a user holds after a fit: a `record` that needs no rows, and the `evidence` that does."""
