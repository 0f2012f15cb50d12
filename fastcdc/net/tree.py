"""The tree of ranks that collectives run on.

Rank 0 is the root. Written in base RADIX, a rank's parent is its number with the last digit that isn't 0 set to 0.
So every subtree is a range of consecutive ranks, and values can be combined in the ranks' order.
"""

#: A wide tree is a shallow one, and each level costs the pause of a rank that sleeps between polls.
#: Ranks compare their versions on this tree, so it must be the same in every release.
RADIX = 16


def _span(rank: int, size: int) -> int:
    """How many ranks the subtree of `rank` has room for."""
    span = 1
    while span < size and rank % (span * RADIX) == 0:
        span *= RADIX
    return span


def parent(rank: int, size: int) -> int:
    return rank - rank % (_span(rank, size) * RADIX)


def subtrees(rank: int, size: int) -> list[range]:
    """The ranks under each child of `rank`, in order. Each range starts with the child itself."""
    end = min(rank + _span(rank, size), size)
    found, child = [], rank + 1
    while child < end:
        found.append(range(child, min(child + _span(child, size), end)))
        child = found[-1].stop
    return found
