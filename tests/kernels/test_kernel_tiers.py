"""The other kernel tests again, under each instruction set that this run doesn't use itself."""

from pathlib import Path

import pytest
from helpers import run_python

from fastcdc.kernels.cpu import available_tiers, current_tier

OTHERS = sorted(set(Path(__file__).parent.glob("test_kernel_*.py")) - {Path(__file__)})
RUN_TESTS = """
import sys, pytest
from fastcdc.kernels.cpu import current_tier
assert current_tier() == sys.argv[1], f"FASTCDC_SIMD={sys.argv[1]} gave {current_tier()}"
sys.exit(pytest.main(sys.argv[2:]))
"""


@pytest.mark.parametrize("tier", [tier for tier in available_tiers() if tier != current_tier()])
def test_kernels_pass_their_tests(tier):
    # A sanitizer's report goes to file descriptor 2, which pytest must leave alone.
    flags = "-q", "-x", "--capture=sys", "-p", "no:cacheprovider", "-k", "not every_tier"
    run_python("-c", RUN_TESTS, tier, *flags, *OTHERS, env={"FASTCDC_SIMD": tier}, timeout=170)
