"""Objects: labelling, cleaning and measuring them, and distances."""
