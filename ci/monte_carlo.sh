#!/usr/bin/env bash
# Run the long Monte Carlo studies, which the default run leaves out. Arguments go to pytest.
exec bash "$(dirname "$0")/test.sh" -m monte_carlo "$@"
