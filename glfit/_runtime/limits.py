"""Size limits. Each is checked before the allocation that it guards."""

from glfit._runtime.errors import InputError

LEVELS = 100_000  # of one factor
ORDERED = 1_000  # of one whose steps are fitted
TERMS = 200_000  # that a formula expands to
COLUMNS = 1_000_000  # of the model matrix
GROUP = 6_000  # columns of a term that is factored as a dense block
RESPONSES = GROUP  # their correlation matrix is such a block
CELLS = 400_000_000  # numbers in any one dense matrix: 3.2 GB
HELD = CELLS // 5  # numbers of a matrix that is kept for many passes
REPEATED = 20_000_000  # observations, where freq_weights must be written out as rows
UNPACKED = 64_000_000  # bytes that any untrusted model file may unpack to
PACKING = 200  # or this many times its own size, if that is more


def check(size: int, limit: int, what: str, advice: str) -> None:
    """Refuse a size over its limit. `what` has a `{}` where the size belongs."""
    if size > limit:
        before, _, after = what.rpartition("{}")
        raise InputError(f"{before}{size:,}{after}, over the limit of {limit:,}. {advice}")


def check_matrix(rows: int, columns: int, what: str, advice: str) -> None:
    """Refuse a dense matrix that is too large."""
    shape = f"{rows:,} x {columns:,} matrix ({rows * columns * 8e-9:,.1f} GB)"
    check(rows * columns, CELLS, f"{what} needs a {shape} of {{}} numbers", advice)
