"""The tools around the sort: generate, validate, place and plan."""
