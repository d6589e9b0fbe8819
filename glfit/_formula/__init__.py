"""From a formula and a data frame, or from arrays, to rows of a model matrix.

formulaic parses the formula and supplies contrasts and spline bases. It never sees the data frame:
`frames` normalises that, `expression` evaluates each *factor* (an operand of the formula, such as
`bs(age, df=5)`) once, and `columns` multiplies factors out, a chunk of rows at a time.
"""
