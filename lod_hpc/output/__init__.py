"""Results as arrays, pictures and ParaView files."""
