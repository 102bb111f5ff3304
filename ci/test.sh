#!/usr/bin/env bash
# Set up, and run the tests. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
pip_install --editable ".[test]"
# The tests run side by side, so each gets one thread.
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m pytest -q -n auto --maxprocesses 4 "$@"
