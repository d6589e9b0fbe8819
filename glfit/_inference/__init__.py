"""What a fit says beyond its point predictions: influence, intervals and the refit."""
