#!/usr/bin/env bash
# Add the array libraries whose tests are otherwise skipped. None needs a GPU.
source "$(dirname "$0")/environment.sh"
# To get PyTorch's CPU build on Linux, point PIP_EXTRA_INDEX_URL at PyTorch's CPU index.
pip_install torch==2.13.0 "cupy-cuda12x==14.3.*" h5py xarray
