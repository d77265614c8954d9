site_name: gpufilt
site_description: Fast, exact image filters for large batches, on NumPy and on CuPy
site_dir: build/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

plugins:
  - search:
      separator: '[\s\-_.,:()]+'
  # Search then also works when the pages are opened from disk.
  - offline

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Start:
      - In ten minutes: index.md
      - choosing.md
      - recipes.md
      - From scipy.ndimage: ndimage.md
      - From other libraries: migrating.md
  - Remove noise or blur:
      - Denoising: denoising.md
      - deconvolution.md
      - Medians: ranks.md
      - Frequency filters: frequency.md
      - Test noise and quality: noise.md
  - Improve a picture:
      - Tone: tone.md
      - light.md
      - Smoothing and edges: linear.md
  - Find and measure:
      - thresholds.md
      - Morphology: order.md
      - Ridges and textures: ridges.md
      - objects.md
  - Many or large files:
      - batches.md
      - memory.md
      - formats.md
      - Volumes and masks: volumes.md
      - dask.md
  - Go faster:
      - performance.md
      - gpus.md
      - stencils.md
  - Look up:
      - conventions.md
      - reference.md
      - architecture.md
