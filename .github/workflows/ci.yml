# The nox sessions of .ci/run, each in a job of its own, and the quick tests on Windows and macOS.
name: CI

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
  nox:
    name: ${{ matrix.session }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest]
        session: [tests, lint, docs, package, oldest, newest, torch, cupy, rehearsal, a100, oldest_torch]
        include:
          - { os: windows-latest, session: tests }
          - { os: macos-latest, session: tests }
    env:
      # Without this, uv would download PyTorch's CUDA libraries, which no session uses.
      UV_TORCH_BACKEND: cpu
    steps:
      - uses: actions/checkout@v4
        with:
          # The package session clones the checkout.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.session == 'newest' && '3.13' || '3.11' }}
      - if: matrix.session == 'oldest_torch'
        uses: mamba-org/setup-micromamba@v2
      - run: python -m pip install "nox[uv]"
      - run: nox -s ${{ matrix.session }}
