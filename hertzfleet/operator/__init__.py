"""The operator: risk policies, price updates and the guard on the feeder."""
