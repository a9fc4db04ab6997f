"""What every layer uses: array names, atomic files, caches, signals and timing."""
