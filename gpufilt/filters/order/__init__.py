"""Order statistics and morphology."""
