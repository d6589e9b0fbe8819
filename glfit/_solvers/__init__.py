"""The solvers. They see arrays, a `Loss` and a `Penalty`, and nothing of rows or families.

At each λ it minimises loss(θ) + penalty(θ) through a sequence of problems of one form:

    a quadratic model of the loss  +  Σ_b [ τ_b ‖θ_b‖ + (ρ_b / 2) ‖θ_b‖² ].

The *scores* s are minus the gradient of the loss, and G is its Hessian. On the active groups the
objective is smooth, and its Hessian is

    H = G + blockdiag( τ_b (Id - u_b u_b') / ‖θ_b‖ + ρ_b Id ),   u_b = θ_b / ‖θ_b‖.

One factorisation of H per λ gives the degrees of freedom, and then steers the search for the next λ
(`chord`). When that shortcut fails, a safeguarded Newton method takes over (`newton`). Both see
only a `working_set` of groups. `solver` checks every group afterwards, and it alone decides when a
fit is done.

A penalty that is concave, or has an L1 part, takes the same rounds in `support_solver`. There
`active_set` minimises each model, and `support` gives H. Where each evaluation of the loss is a
pass over many rows, `batch` takes the same steps at many λ side by side. `ridge_fit` is Newton's
method for a quadratic penalty or none.
"""
