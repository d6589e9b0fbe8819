"""From columns and terms to groups: the coordinates θ in which the penalty is a sum of norms.

Three sets of columns appear here. *Raw* columns are the model matrix. *Working* columns are the
raw ones, shifted and where needed conditioned, so that their Gram matrix loses nothing
(`coordinates`). The *basis* maps θ to coefficients of the working columns (`basis`); it is found
from small blocks of that Gram matrix (`blocks`), so the rows need not be seen again.
"""
