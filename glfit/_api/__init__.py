"""The public model and its results, and the checks of their arguments."""
