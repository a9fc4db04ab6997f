"""The fine space on all ranks: its functions, and the fine problem itself."""
