"""A fit from start to finish (`steps`), and what it leaves.

That is a `FittedPath`, which needs no rows and can be stored; the `TrainingData`, which a loaded
model lacks; and a `Fit`, which is one point on the path with both.
"""
