"""The Hessian G of a loss in its several forms, and the factors of H = G + the penalty's Hessian.

`hessian` and `inverses` declare what the solvers may ask. The forms are a Gram matrix (`hessian`),
weighted rows (`rows`), an arrow for a factor with many levels (`elimination`), and a Kronecker
product for several responses (`kronecker`).
"""
