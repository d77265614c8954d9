"""The public operations, by topic: checks, mathematics, and calls to primitives."""
