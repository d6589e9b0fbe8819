"""Penalties, one file each. `base` has the interface, and no other folder knows which is in use."""

from glfit._penalties.base import NetWeights, Penalty, make_penalty
from glfit._penalties.signed import with_bounds
from glfit._runtime.plugins import import_folder

__all__ = ["NetWeights", "Penalty", "make_penalty", "with_bounds"]

import_folder(__name__)
