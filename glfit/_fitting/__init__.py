"""A fit from start to finish. `pipeline` has its steps on one page.

A `Problem` is a loss with a penalty and its null model. `path` follows it down the λ, `grid`
decides how far, and the `criteria` choose one. What is left is a `FittedPath`, which needs no rows
and can be stored; the `TrainingData`, which a loaded model lacks; and a `Fit`, which is one point
on the path with both.
"""
