#!/usr/bin/env bash
# Runs the extension's tests under AddressSanitizer and UndefinedBehaviorSanitizer.
set -eu
export PATH="$PWD/.venv/bin:$PATH"
CXXFLAGS='-fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS' \
  pip install --quiet --no-deps --no-build-isolation --upgrade --target build/sanitized \
  -Cbuild-dir=build/sanitize -Csetup-args=-Db_sanitize=address,undefined \
  -Csetup-args=-Db_lundef=false -Csetup-args=-Doptimization=0 .
# The outside solvers' large cases take minutes here, and add no C++ that their small ones miss.
# Python is not linked against the runtimes, and does not free everything when it exits.
LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/sanitized \
  python -m pytest -q --capture=sys -m extension -k 'not (large_enough and (cholmod or scipy))'
