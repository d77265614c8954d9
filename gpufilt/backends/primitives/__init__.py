"""The primitives: a module for each family, which each backend mirrors with a folder.

Unless its contract says otherwise, a primitive takes C-ordered arrays of one device that are not
empty, shaped (images, rows, columns, channels), in a working dtype (no bool, no float16). It fills
``out``, which overlaps no input, and never waits for a GPU.

Where it takes a ``region``, ``out`` may be a band of the result's rows. On a GPU, ``run_pixels``,
``run_window``, ``window_rank``, ``window_extreme`` and the sums take a ``Folded`` as ``out``.
"""
