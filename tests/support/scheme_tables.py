"""Scheme tables for tests, as rows for `scheme_file=`."""

import random

#: Groups of 3, of 2 and of a number that stands once. Rank 3 maps nothing, and files have 1 to 3 holders.
MIXED = [
    ["*", "*", 1, 4],
    ["*", 1, "*", 5],
    [1, "*", "*", 6],
    ["*", 2, 3, 7],
    [2, "*", "*", 8],
    ["*", "*", "*", 9],
]

#: The shares of the files that a rank may map. Dense tables have larger groups.
SPARSE, DENSE = [0, 0.4, 0.6, 0.6, 0.7, 0.8], [0.6, 0.7, 0.8]


def random_table(seed, ranks, files, shares=SPARSE):
    """A valid table. Each cell joins the first group that the rule allows, or now and then starts its own."""
    rng = random.Random(seed)
    densities = [rng.choice(shares) for _ in range(ranks)]
    rows = [["*" if rng.random() < density else None for density in densities] for _ in range(files)]
    for row in rows:
        if "*" not in row:
            row[densities.index(max(densities))] = "*"
    cells = [(file, rank) for file in range(files) for rank in range(ranks) if rows[file][rank] is None]
    rng.shuffle(cells)
    groups = []
    for file, rank in cells:
        allowed = [group for group in groups if all(rows[file][k] == rows[f][rank] == "*" for f, k in group)]
        if not allowed or rng.random() < 0.1:
            groups.append([])
            allowed = groups[-1:]
        allowed[0].append((file, rank))
        rows[file][rank] = groups.index(allowed[0])
    return rows


def table_load(rows):
    """By the rule of the file format: a number that stands n times costs n/(n-1) chunks, or 1 if n is 1."""
    numbers = [cell for row in rows for cell in row if cell != "*"]
    counts = [numbers.count(number) for number in set(numbers)]
    return sum(n / max(n - 1, 1) for n in counts) / (len(rows) * len(rows[0]))
