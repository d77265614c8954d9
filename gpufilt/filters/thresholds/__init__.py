"""Black and white: by one level, by local ones, and for scanned pages."""
