"""A job's report: its fields, its table and its plots."""
