"""The path solver. It sees arrays alone.

At each λ it minimises

    loss(θ) + Σ_b [ τ_b ‖θ_b‖ + (ρ_b / 2) ‖θ_b‖² ],   τ = λ ω (1 - ridge),   ρ = λ ω ridge.

The *scores* s are minus the gradient of the loss, and G is its Hessian. On the active groups the
objective is smooth, and its Hessian is the paper's

    H = G + blockdiag( τ_b (Id - u_b u_b') / ‖θ_b‖ + ρ_b Id ),   u_b = θ_b / ‖θ_b‖.

One factorisation of H per λ gives the degrees of freedom (`curvature`), and then steers the search
for the next λ (`chord`). When that shortcut fails, a safeguarded Newton method takes over
(`newton`). Both see only a `working` set of groups. `path` checks every group afterwards, and it
alone decides when a fit is done.
"""
