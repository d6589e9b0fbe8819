"""From a formula and a data frame, or from arrays, to rows of a model matrix.

A *factor* is an operand of the formula, such as `g` or `bs(age, df=5)`, and a *term* is a product
of factors. `parse` finds both. A frame then goes once through the steps of `encode.formula`:

1. read: the columns used become numbers, times or labels (`_data.frames`);
2. screen: rows with gaps or without weight are dropped (`encode.screening`), and the rows left
   decide which columns `s(.)` smooths (`parse.dot`);
3. evaluate: each factor's code runs (`evaluate`);
4. learn: each factor keeps its knots, levels and contrasts (`_terms.bases`, `encode.factors`);
5. encode: its values become numbers, or the numbers of levels (`encode.factors`);
6. multiply: factors become columns, a chunk of rows at a time (`encode.columns`).

New rows skip step 4, and `encode.from_dask` spreads it over partitions.
"""
