#!/usr/bin/env bash
# Run the benchmarks on tiny panels, to see that they work. No time is judged, so two run at once.
source "$(dirname "$0")/environment.sh"
pip_install --editable ".[test]"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
xargs -P 2 -L 1 python -m >/dev/null <<'JOBS'
bench.report --quick --out build/quick
bench.long --quick
bench.scale --quick
bench.analysis --quick
bench.coverage --simulations 2
bench.accuracy --quick
bench.accuracy --quick --large
bench.paper --draws 1 --out build/quick/images
bench.selection --quick
bench.power --draws 1
bench.designs --draws 1
bench.variance --draws 2
JOBS
