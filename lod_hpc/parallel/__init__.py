"""Who owns what, how ranks exchange it, and how they fail together."""
