"""What users see: the terminal log, the report and the live page."""
