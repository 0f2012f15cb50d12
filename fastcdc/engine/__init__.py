"""What every job runs on: the exchange, worker threads, buffers and the meter."""
