"""One reader for each feeder format. Each returns a `Draft`."""
