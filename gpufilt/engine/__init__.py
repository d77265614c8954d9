"""What runs an operation: stages, chains of them band by band, and whole-image statistics."""
