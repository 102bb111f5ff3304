#!/usr/bin/env bash
# Build the documentation site in build/site. Any warning, such as a broken link, fails it.
source "$(dirname "$0")/environment.sh"
pip_install --editable . --requirement docs/requirements.txt
rm -rf build/site build/doctrees
python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
echo "Built build/site/index.html"
