"""The sort: one pipeline from a source, through a record format, to a sink."""
