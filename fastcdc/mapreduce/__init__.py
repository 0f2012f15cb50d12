"""Users' own MapReduce jobs, and many aggregated jobs at once (CAMR)."""
