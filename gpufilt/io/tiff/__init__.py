"""TIFF. ``codec`` reads and writes a file, and the other modules are its parts."""
