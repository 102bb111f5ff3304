# Every check is a script in ci/, which sets up what it needs. Run the same scripts locally.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  check:
    name: ${{ matrix.script }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        script: [lint, docs, package, bench, example, oldest, test, cupy]
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # ci/package.sh clones the checkout
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - if: matrix.script == 'test'
        run: bash ci/backends.sh
        env:
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
      - run: bash ci/${{ matrix.script }}.sh
      - if: matrix.script == 'docs'
        uses: actions/upload-artifact@v6
        with:
          name: site
          path: build/site
