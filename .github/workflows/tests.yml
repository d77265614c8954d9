name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint site

  test:
    name: ${{ matrix.os }}, ${{ matrix.dependencies.name }} dependencies
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        dependencies:
          - { name: oldest, python: "3.11", resolution: lowest-direct }
          - { name: newest, python: "3.13", resolution: highest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.dependencies.python }}
      - run: python -m pip install uv
      - run: uv pip install --system --resolution ${{ matrix.dependencies.resolution }} --editable ".[dev]"
      - run: python -m pytest -n auto --dist loadfile
