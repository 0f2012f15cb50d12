"""The coded exchange, its rounds and its timing; MapReduce and CAMR on top of it."""
