# Sourced by the other scripts: enters the project's virtual environment, making it if need be.
# PANELGPU_VENV moves it, and PYTHON chooses the interpreter.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${PANELGPU_VENV:-$PWD/.venv}
[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
export PATH="$venv/bin:$PATH"
# pip is told not to compile, so modules must be able to cache their bytecode on first use.
unset PYTHONDONTWRITEBYTECODE

pip_install() {
  echo "Installing $*" >&2
  python -m pip install --quiet --no-compile --disable-pip-version-check "$@"
}
