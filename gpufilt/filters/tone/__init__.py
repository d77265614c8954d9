"""Point operations and histograms."""
