"""The public result: one class, written in three parts."""

from glfit._results.results import GroupLassoResults

__all__ = ["GroupLassoResults"]
