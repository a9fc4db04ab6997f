"""Numbers in text: CSV, TSV and plain tables."""
