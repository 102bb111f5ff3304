#!/usr/bin/env bash
# Run the backend tests on dpnp, Intel's GPU array library, with the CPU as its device.
# It installs about 3 GB, so .ci/run leaves it out. Arguments go to pytest, in place of the files.
cd "$(dirname "$0")/.."
export PANELGPU_VENV="${PANELGPU_VENV:-$PWD/.venv}/dpnp"
source ci/environment.sh
pip_install --editable . dpnp intel-opencl-rt hypothesis pytest

export OCL_ICD_FILENAMES="$venv/lib/libintelocl.so"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Fail here, not test by test, if there is no device.
python -c "import dpctl; print(dpctl.select_default_device().name)"
python -m pytest -q -k dpnp "${@:-tests/core}"
