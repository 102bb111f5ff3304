#!/usr/bin/env bash
# Run the real CuPy on an emulated card: the main job, `panelgpu check` and the CuPy tests.
# With arguments, only the tests run, and the arguments go to pytest.
if [ "$(uname -sm)" != "Linux x86_64" ] || ! command -v g++ >/dev/null ||
  [ "$(g++ -dumpversion | cut -d. -f1)" -lt 12 ]; then
  echo "CuPy is NOT tested: its emulator needs x86-64 Linux and g++ 12 or later."
  exit 0
fi
source "$(dirname "$0")/environment.sh"
# The emulator links to this release's internals. CuPy looks for the runtime wheel's headers.
pip_install --editable ".[test]" "cupy-cuda12x==14.3.*" nvidia-cuda-runtime-cu12
export PYTHONPATH="$PWD/ci/emulator${PYTHONPATH:+:$PYTHONPATH}"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

if [ $# -eq 0 ]; then
  python ci/emulator/selftest.py
  report=$(mktemp)
  trap 'rm -f "$report"' EXIT
  python -m cudaemu -m panelgpu check >"$report" &
  check=$!
  python ci/emulator/main_job.py
  python -m bench.launches --units 2000 --periods 30 --cohorts 4 --holes 0 --top 1 >/dev/null
  wait "$check" || { cat "$report"; exit 1; }
  # The check passes without CuPy too, so look for its rows. The emulator's times mean nothing.
  echo "panelgpu check: $(grep -cE '^ *[0-9/]+ +(cupy|numpy to cuda) .* ok$' "$report") cases pass on CuPy"
  grep -qE '^ *[0-9/]+ +cupy .* ok$' "$report"
fi
python -m pytest -q -p cudaemu -n auto --maxprocesses 4 -m cupy "$@"
