"""Making sure that all ranks were asked for the same job."""

from fastcdc._errors import UsageError
from fastcdc.net.network import Network


def check_same(net: Network, **arguments: object) -> None:
    """Collective. Ranks that plan different jobs would wait for each other forever."""
    everyone = net.gather(arguments)
    for rank, theirs in enumerate(everyone):
        for name, value in arguments.items():
            if theirs.get(name) != value:
                raise UsageError(
                    f"ranks 0 and {rank} differ in {name.replace('_', ' ')}; "
                    "every rank must get the same arguments and see the same inputs, in the same order"
                )
    net.broadcast(None)
