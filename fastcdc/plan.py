"""Compare the schemes for a cluster of one rank per host, and recommend one. Needs no MPI and no data.

A switched network gives each host a link of RATE; a shared one has RATE for all hosts together.
Example: fastcdc plan --ranks 16 --size 12G --rate 100mbit --network shared
"""

import argparse
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastcdc._cli import Parser, run, show
from fastcdc._tables import format_seconds, format_table
from fastcdc._units import format_size

if TYPE_CHECKING:
    from fastcdc.terasort.planning import Plan


def _schemes(plan: "Plan") -> str:
    from fastcdc.coding.choice import format_count

    header = "scheme r transport files groups load wire memory storage shuffle total"
    rows = [header.split()]
    estimates = {estimate.scheme: estimate for estimate in plan.estimates}
    order = [estimate.scheme.name for estimate in plan.estimates] + [scheme.name for scheme in plan.too_large]
    for scheme in sorted([*estimates, *plan.too_large], key=lambda s: (order.index(s.name), s.replication)):
        transport, costs = "too large", ["-"] * 5
        if estimate := estimates.get(scheme):
            transport = estimate.transport
            costs = [format_size(size) for size in (estimate.wire_bytes, estimate.memory_bytes, estimate.storage_bytes)]
            costs += [f"{format_seconds(seconds)} s" for seconds in (estimate.shuffle_seconds, estimate.total_seconds)]
        counts = format_count(scheme.file_count), format_count(scheme.group_count)
        rows.append([scheme.name, str(scheme.replication), transport, *counts, f"{scheme.load:.4f}", *costs])
    lines = [format_table(rows, labels=3), "Memory is per rank; wire bytes and storage are over all hosts."]
    listed = {scheme.replication for scheme in (*estimates, *plan.too_large) if scheme.name == "subsets"}
    if left_out := sorted(set(range(2, plan.ranks)) - listed):
        span = f"{left_out[0]}" + f" to {left_out[-1]}" * (len(left_out) > 1)
        lines.append(f"Too large to run: subsets with r={span}.")
    return "\n".join(lines)


def _advice(plan: "Plan") -> str:
    best, uncoded = plan.recommended, plan.estimates[0]
    if best is uncoded:
        return "Recommended: don't code. No scheme gains enough here to pay for its copies of the input."
    choice = best.flags if best.coded else f"don't code, but replicate: {best.flags}"
    gain = uncoded.total_seconds / best.total_seconds
    return (
        f"Recommended: {choice}\n"
        f"That is {gain:.1f} times as fast as uncoded, once each file is on {best.scheme.replication} hosts "
        "('fastcdc place', which isn't counted)."
    )


def _many_jobs(ranks: int) -> str:
    from fastcdc.coding import camr
    from fastcdc.coding.choice import format_count

    rows = [["k", "q", "storage fraction", "CAMR load", "CCDC load", "CAMR least jobs", "CCDC least jobs"]]
    for k, q in ((k, ranks // k) for k in range(2, ranks // 2 + 1) if ranks % k == 0):
        shares = camr.camr_storage_fraction(k, q), camr.camr_load(k, q), camr.ccdc_load(k, q)
        jobs = camr.camr_least_jobs(k, q), camr.ccdc_least_jobs(k, q)
        rows.append([str(k), str(q), *(f"{share:.4f}" for share in shares), *map(format_count, jobs)])
    if len(rows) == 1:
        return "Many aggregated jobs: CAMR's designs need ranks = k*q, with k and q at least 2."
    return f"Many aggregated jobs, at equal storage:\n{format_table(rows, labels=0)}"


def _plan(arguments: argparse.Namespace) -> None:
    from fastcdc.terasort.planning import plan_sort

    plan = plan_sort(**vars(arguments))
    heading = (
        f"Sorting {format_size(plan.data_bytes)} on {plan.ranks:,} host{'s' * (plan.ranks > 1)}, "
        f"{plan.network} network at {plan.rate / 1e6:,.6g} Mbit/s, {arguments.schedule} schedule:"
    )
    show(f"{heading}\n{_schemes(plan)}\n\n{_many_jobs(plan.ranks)}\n\n{_advice(plan)}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("plan", __doc__)
    add = parser.add_argument
    add("-n", "--ranks", type=int, required=True, metavar="K")
    add("--size", default="12G", help="bytes with a unit, or a number of records (default: 12G)")
    add("--rate", default="100mbit", help="like 100mbit or 10gbit (default: 100mbit)")
    add("--network", choices=("switched", "shared"), default="switched", help="(default: switched)")
    add("--transport", choices=("mpi", "multicast"), help="(default: the faster one for each scheme)")
    add("--schedule", choices=("parallel", "serial"), default="parallel", help="serial: one sender at a time")
    add("--speed", default="1G", metavar="SIZE", help="that a rank maps, or sorts, per second (default: 1G)")
    add("--max-replication", type=int, metavar="R", help="to recommend (default: 8, or half the ranks if less)")
    add("--record-size", type=int, default=100, metavar="N", help="bytes (default: 100)")
    return run(parser, _plan, argv, uses_mpi=False)


if __name__ == "__main__":
    sys.exit(main())
