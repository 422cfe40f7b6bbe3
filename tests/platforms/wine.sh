#!/usr/bin/env bash
# Runs Python for Windows under Wine, on this checkout. The arguments go to python.exe.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
venv_directory=$root/.venv-wine
python_directory=$venv_directory/python
site_packages=$python_directory/Lib/site-packages
wine=$(command -v wine64 || echo /usr/lib/wine/wine64)

unset PYTHONDONTWRITEBYTECODE # Without compiled files, every process would take a minute to start.
export WINEPREFIX=$venv_directory/prefix WINEDEBUG=-all
export WINEPATH="Z:$python_directory;Z:$python_directory/Library/bin"
# NumPy needs Microsoft's C library, which comes with this Python, in place of Wine's.
export WINEDLLOVERRIDES="ucrtbase=n,b"

install_environment() {
  rm -rf "$venv_directory"
  micromamba create --yes --quiet --prefix "$python_directory" --platform win-64 --channel conda-forge python=3.12
  rm -f "$python_directory/DLLs/_wmi.pyd" # This optional module crashes Wine 8.
  python3 -m venv "$venv_directory/pip"
  # Hydra's parser has no published wheel, so it is built here, together with ours.
  "$venv_directory/pip/bin/pip" wheel --quiet --no-deps --wheel-dir "$venv_directory/wheels" \
    --constraint "$root/constraints.txt" "$root" antlr4-python3-runtime
  # pip reads the dependencies' platform markers as on Linux, so colorama and tzdata must be named.
  # Recent versions of Hypothesis have a native module, which Wine 8 cannot load.
  "$venv_directory/pip/bin/pip" install --quiet --target "$site_packages" --find-links "$venv_directory/wheels" \
    --platform win_amd64 --python-version 3.12 --only-binary :all: \
    "$venv_directory"/wheels/mfm_sim-*.whl colorama tzdata hypothesis==6.130.0 pytest
  rm -r "$site_packages/mfm_sim"
  echo "Z:$root/src" >"$site_packages/checkout.pth"
  "$wine" winecfg -v win10 </dev/null
  touch "$venv_directory/installed"
}

[ "$venv_directory/installed" -nt "$root/pyproject.toml" ] || install_environment >/dev/null
"$wine" "$python_directory/python.exe" "$@" </dev/null 2>&1 | cat # Python under Wine needs a pipe to write to.
