"""The protocol of primitives: a module per family, which each backend mirrors by name.

Unless its contract says otherwise, a primitive takes C-ordered arrays of one device that are not
empty, shaped (images, rows, columns, channels), in a working dtype (no bool, no float16). It fills
``out``, which overlaps no input, and never waits for a GPU.

Where a primitive takes ``top``, ``out`` may be a band: it receives the result's rows from ``top``.
"""
