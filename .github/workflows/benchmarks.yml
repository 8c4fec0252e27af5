name: Benchmarks

on:
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  benchmarks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - if: github.event_name == 'pull_request'
        run: make bench-compare BASE=${{ github.event.pull_request.base.sha }}
      - if: github.event_name == 'workflow_dispatch'
        run: make bench bench-track bench-publish PROFILE=full
      - if: github.event_name == 'workflow_dispatch'
        uses: actions/upload-artifact@v4
        with:
          name: asv-site
          path: .asv/html
          include-hidden-files: true
