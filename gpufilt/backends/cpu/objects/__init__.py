"""Components, their totals and envelopes on the CPU."""
