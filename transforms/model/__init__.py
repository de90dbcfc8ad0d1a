"""What flows through a job: events, batches, windows, times, results and errors."""
