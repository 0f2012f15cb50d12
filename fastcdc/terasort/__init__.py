"""The sort job, and generating and validating its data."""
