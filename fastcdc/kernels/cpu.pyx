"""The instruction-set tiers of this machine."""

cdef extern from "cpu.h":
    int TIER_COUNT
    int active_tier
    const char *tier_name(int tier)
    bint tier_supported(int tier)


def available_tiers():
    return [tier_name(tier).decode() for tier in range(TIER_COUNT) if tier_supported(tier)]


def current_tier():
    return tier_name(active_tier).decode()
