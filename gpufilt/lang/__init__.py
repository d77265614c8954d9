"""The traced language: programs over pixels, written once and emitted for either backend."""
