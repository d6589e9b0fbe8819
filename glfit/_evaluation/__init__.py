"""How well a model predicts: rows with their predictions, from new data or folds, and metrics."""
