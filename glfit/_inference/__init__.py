"""What a fit says beyond its point predictions: tests, bands, intervals, influence and the refit.

Tests and bands never look at the fit that was chosen. They come from the model of all terms, in a
`standard_form`, so that no selection can bias them. `findings` is the way in, and keeps what has
been computed.
"""
