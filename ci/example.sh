#!/usr/bin/env bash
# Set up, and run the examples.
source "$(dirname "$0")/environment.sh"
pip_install --editable ".[plot,parquet,examples]"
python examples/castle.py
python examples/orders.py
