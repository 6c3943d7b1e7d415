"""The names of the pages that are written. This imports nothing, so commands may know them."""

REPORT = "report.html"
COMPARISON = "comparison.html"
