#!/usr/bin/env bash
# Run the benchmarks on tiny panels, to see that they work. No time is judged.
source "$(dirname "$0")/environment.sh"
pip_install --editable ".[test]"
python -m bench.report --quick --out build/quick
python -m bench.scale --quick
python -m bench.analysis --quick >/dev/null
python -m bench.long --quick >/dev/null
python -m bench.coverage --simulations 2 >/dev/null
python -m bench.accuracy --quick --speed >/dev/null
python -m bench.paper --draws 1 --out build/quick/images >/dev/null
python -m bench.selection --quick >/dev/null
python -m bench.power --draws 1 >/dev/null
python -m bench.designs --draws 1 >/dev/null
python -m bench.variance --draws 2 >/dev/null
