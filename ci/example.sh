#!/usr/bin/env bash
# Set up, and run the example.
source "$(dirname "$0")/environment.sh"
pip_install --editable ".[examples]"
python examples/castle.py
