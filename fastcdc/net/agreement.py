"""Making sure that all ranks were asked for the same job."""

from fastcdc._errors import UsageError
from fastcdc.net.network import Network

#: Ranks with their arguments.
_Kinds = list[tuple[int, dict[str, object]]]


def check_same(net: Network, **arguments: object) -> None:
    """Collective. Ranks that plan different jobs would wait for each other forever."""
    # A subtree passes up its first rank's arguments, and those of the first rank that differs from it.
    (_, first), *others = net.reduce([(net.rank, arguments)], _first_two_kinds) or [(net.rank, arguments)]
    for rank, theirs in others:
        name = next((name for name in first | theirs if theirs.get(name) != first.get(name)), "the kind of job")
        raise UsageError(
            f"ranks 0 and {rank} differ in {name.replace('_', ' ')}; "
            "every rank must get the same arguments and see the same inputs, in the same order"
        )
    net.broadcast(None)


def _first_two_kinds(earlier: _Kinds, later: _Kinds) -> _Kinds:
    return (earlier + [kind for kind in later if kind[1] != earlier[0][1]])[:2]
