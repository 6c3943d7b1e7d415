"""Co-simulation of batteries and vehicles that regulate grid frequency from a feeder."""
