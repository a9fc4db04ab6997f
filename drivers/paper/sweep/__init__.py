"""What the drivers of the paper's experiments share."""
