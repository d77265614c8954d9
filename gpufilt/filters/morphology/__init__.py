"""The minimum and maximum filters, and grey-scale morphology."""
