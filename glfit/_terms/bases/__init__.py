"""Bases of one variable that learn from the training rows: splines, polynomials and scaling."""
