"""Access to a file's bytes: decompression, encodings, memory maps and size limits."""
