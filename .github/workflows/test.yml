name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install -e ".[app,formats,cluster,test,lint]"
      - run: ruff check . && ruff format --check . && mypy && lint-imports

  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      # The saved models and projects in the tests must stay as they are, byte for byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # Qt's libraries and a screen on Linux, and software OpenGL on Windows.
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - run: pip install -e ".[app,formats,cluster,test]"
      - run: pytest

  wheel:
    name: count from a wheel with no extras
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip wheel --no-deps --wheel-dir dist . && pip install --only-binary ":all:" dist/*.whl
      - working-directory: ${{ runner.temp }}
        run: |
          mmnn demo -o demo
          mmnn train demo/image.png --points demo/points.csv --set min_size=20 -o count.mmnn.json
          mmnn predict count.mmnn.json demo/image.png -o results
          cat results/counts.csv
