#!/usr/bin/env bash
# Run a quick part of the tests on the oldest version of each dependency that pyproject.toml allows.
# Arguments go to pytest, in place of that part.
cd "$(dirname "$0")/.."
export PANELGPU_VENV="${PANELGPU_VENV:-$PWD/.venv}/oldest"
source ci/environment.sh

pins=$(
  python - <<'PY'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
# CuPy does nothing without a GPU, and the tests use neither the linters nor the rivals.
left_out = ("cuda", "lint", "bench")
extras = [v for k, v in project["optional-dependencies"].items() if not k.startswith(left_out)]
bounded = {r for group in (project["dependencies"], *extras) for r in group if ">=" in r}
# Earlier patches of these cannot be installed beside NumPy 2.
patched = {"pandas>=2.2": "pandas>=2.2.2"}
print(*sorted(patched.get(r, r).replace(">=", "==") for r in bounded), sep="\n")
PY
)
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
run_tests() {
  # Old libraries are warned about by their own, newer dependencies.
  python -m pytest -q -W ignore::DeprecationWarning "$@"
}

# Each dependency at work at least once.
quick=(
  tests/core/test_{arrays,gaps,lanes}.py tests/files/test_{delimited,formats}.py
  tests/tables/test_{grid,time}.py tests/report/test_{plots,summary}.py tests/cli/test_fit_table.py
  -k "not (exact or randomized or skedastic or does_not_copy or builds_the_whole)"
  --deselect tests/core/test_arrays.py::test_a_device_without_float64_works # a newer test device
)
# pyreadstat needs a newer narwhals than the rest do, so it comes second.
python -m pip uninstall --quiet --yes pyreadstat 2>/dev/null
mapfile -t first < <(grep -v ^pyreadstat <<<"$pins")
pip_install --editable . "${first[@]}" hypothesis pytest
run_tests "${@:-${quick[@]}}"

pip_install "$(grep ^pyreadstat <<<"$pins")"
run_tests tests/files/test_{formats,periods}.py
