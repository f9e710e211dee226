#!/usr/bin/env bash
# Installs an sdist, a wheel built from it and a git URL, each into a clean environment, and runs
# a fit outside the checkout. Then builds the downstream example against the wheel.
# pip never looks into .venv here, so other packages may be installed there meanwhile.
set -eu
root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
pip=("$root/.venv/bin/python" -m pip --quiet)
# This checks the packaging, so the builds skip optimisation.
quick=-Csetup-args=-Doptimization=0

.venv/bin/python -m build --sdist --outdir "$scratch" . >"$scratch/log" 2>&1 || { cat "$scratch/log"; exit 1; }
cd "$scratch"

check() {
  "$root/.venv/bin/python" -m venv --without-pip "$1"
  "${pip[@]}" --python "$1/bin/python" install --no-compile "$quick" "$2"
  "$1/bin/python" "$root/scripts/smoke.py"
  "$1/bin/tsss" --version
}
check from-sdist tsss-*.tar.gz &
sdist=$!
check from-git "git+file://$root"
wait "$sdist"
"${pip[@]}" --python from-sdist/bin/python wheel --no-deps "$quick" tsss-*.tar.gz
check from-wheel tsss-*.whl

cp -r "$root/examples/downstream" .
"${pip[@]}" --python from-wheel/bin/python install --no-compile setuptools Cython
"${pip[@]}" --python from-wheel/bin/python install --no-build-isolation ./downstream
from-wheel/bin/python downstream/check.py
