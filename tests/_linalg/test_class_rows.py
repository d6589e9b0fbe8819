"""The inverse that goes class by class, against the dense matrix that it stands for."""

import numpy as np
import pytest
from helpers import close
from scipy import linalg, special

from glfit._linalg.class_rows import ClassRows, ClassSubmatrix
from glfit._linalg.groups import Groups
from glfit._linalg.inverses import PenaltyHessian


@pytest.mark.parametrize("classes", [3, 6])
@pytest.mark.parametrize("curved", [0.0, 1.0])
@pytest.mark.parametrize(("strength", "tol"), [(1, 1e-9), (1e-7, 1e-5)])
def test_it_is_the_inverse_of_the_dense_matrix(classes, curved, strength, tol):
    rng, n, m, sizes = np.random.default_rng(0), 9, classes - 1, np.array([2, 5, 1, 4, 3])
    Z, w = rng.normal(size=(n, sizes.sum())), rng.uniform(0.2, 3, n)
    Z[-2:] = Z[:2]  # repeated rows, whose kernel is singular
    p, Q = special.softmax(3 * rng.normal(size=(n, classes)), axis=1), linalg.helmert(classes).T
    each = zip(Z, w, p, strict=True)
    G = sum(
        np.kron(np.outer(z, z), v * Q.T @ (np.diag(q) - np.outer(q, q)) @ Q) for z, v, q in each
    )
    groups, at, u = Groups(m * sizes), np.arange(len(G)), rng.normal(size=len(G))
    u, ridge = u / groups.norms(u)[groups.of], np.full(len(sizes), 0.3 * (1 - curved))
    tangential = curved * rng.uniform(0.5, 2, len(sizes))
    penalty, H = PenaltyHessian(groups, u, strength * tangential, strength * ridge), G.copy()
    penalty.add_to(H)
    roots = np.sqrt(w[:, None] * p)[:, :, None] * (Q - (p @ Q)[:, None])
    part = ClassSubmatrix(None, at, ClassRows(Z, roots, w, p))
    inverse, b = part.invert(at, penalty, np.ones(len(sizes))), rng.normal(size=(len(G), 2))
    close(part.times(b), G @ b, 1e-12)
    close(inverse.solve(b), np.linalg.solve(H, b), tol)
    close(inverse.solve(b[:, 0]), np.linalg.solve(H, b[:, 0]), tol)
    close(inverse.solve(G @ b[:, 0]), np.linalg.solve(H, G @ b[:, 0]), tol)
    close(inverse.measure().dof, groups.sums(np.linalg.solve(H, G).diagonal()), tol)
    S = u[:, None] * (groups.of[:, None] == np.arange(groups.count))
    left = S.T @ (G - G @ np.linalg.solve(H, G)) @ S
    close(inverse.schur_complement(part, groups, at, u), left, tol)
    if not curved:
        close(inverse.log_determinant, np.linalg.slogdet(H)[1], tol / 10)
