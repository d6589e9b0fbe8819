"""Response families, one file each. `base` has the interface, and `links` the links.

statsmodels' families work from the mean and clip it, which loses the tails that a penalised path
visits. These work from the linear predictor η, and stay exact there. A family offers only links
that make its deviance convex.
"""

from glfit._families.base import Family, RowFamily, SurvivalFamily
from glfit._families.glm import GlmFamily
from glfit._families.lookup import as_family, make_family
from glfit._families.robust import RobustFamily
from glfit._runtime.plugins import import_folder

__all__ = [
    "Family",
    "GlmFamily",
    "RobustFamily",
    "RowFamily",
    "SurvivalFamily",
    "as_family",
    "make_family",
]

import_folder(__name__)
