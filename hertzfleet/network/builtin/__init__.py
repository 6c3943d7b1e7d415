"""The built-in feeders: balanced equivalents of the IEEE 37- and 123-node test feeders."""
