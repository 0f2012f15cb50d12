"""The built-in schemes' names. Imports nothing, so that parsing flags needs no NumPy.

To add a scheme, subclass `Scheme` in schemes.py and list the class's name here, in lower case. The flags, the
planner, placements and the tests all follow this list.
"""

#: Each name, with its line for --help.
BUILT_IN = {
    "uncoded": "each file on one rank",
    "replicated": "the resolvable design's copies, without coding",
    "resolvable": "few files, for ranks = r*q",
    "flcd": "like resolvable, for any ranks >= 2r",
    "subsets": "the least load, but very many files",
}


def scheme_help() -> str:
    return "; ".join(f"{name}: {summary}" for name, summary in BUILT_IN.items()) + " (default: uncoded)"
