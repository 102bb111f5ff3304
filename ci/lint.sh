#!/usr/bin/env bash
# Check style and types.
source "$(dirname "$0")/environment.sh"
pip_install --editable ".[lint,plot]"
ruff check .
ruff format --check .
mypy panelgpu
