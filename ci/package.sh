#!/usr/bin/env bash
# Install a wheel, and then the last commit by its git URL, outside the checkout; run each.
source "$(dirname "$0")/environment.sh"
project=$PWD
outside=$(mktemp -d)
trap 'rm -rf "$outside"' EXIT
python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$outside" .
python -m venv "$outside/venv"
export PATH="$outside/venv/bin:$PATH"
cd "$outside"

for source in "$outside"/panelgpu-*.whl "git+file://$project"; do
  pip_install "$source"
  python - <<'PY'
from pathlib import Path

import panelgpu as pg

assert "site-packages" in pg.__file__ and Path(pg.__file__).with_name("py.typed").exists()
panel = pg.simulate.staggered_panel(60, 20, rank=1, effect=5.0)
assert abs(pg.staggered(panel.Y, panel.adoption, 1).att().estimate - 5) < 0.5
cells = [f"{i},{t},{y},{g}" for i, g in enumerate(panel.adoption) for t, y in enumerate(panel.Y[i])]
Path("panel.csv").write_text("\n".join(["u,t,y,g", *cells]))
PY
  panelgpu fit panel.csv --outcome y --unit u --time t --adoption g --json | python -m json.tool >/dev/null
  python -m pip uninstall --quiet --yes panelgpu
done
