#!/usr/bin/env bash
# Installs one of pyproject.toml's dependency groups into .venv. The group "build" makes .venv.
set -eu
group=$1
python=${PYTHON:-python3}
from_system() { bash scripts/system-packages.sh "$@" || echo "Could not install $*; going on."; }

if [ "$group" = build ]; then
  system=()
  command -v c++ >/dev/null || system+=(g++)
  "$python" -c 'import ensurepip' 2>/dev/null || system+=(python3-venv)
  "$python" -c 'import sysconfig; open(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
    system+=(python3-dev)
  [ ${#system[@]} = 0 ] || from_system "${system[@]}"
  "$python" -m venv .venv
fi

list=.venv/$group.txt
.venv/bin/python scripts/requirements.py "$group" >"$list"
pip=(.venv/bin/pip install --quiet --disable-pip-version-check)
echo "Installing into .venv: $(sed 's/[[<>=~].*//' "$list" | sort -fu | xargs)"
"${pip[@]}" -r <(grep -v scikit-sparse "$list")

# The tests read our files with cdo and Connectome Workbench too.
[ "$group" != test ] || type cdo nccopy wb_command >/dev/null 2>&1 ||
  from_system cdo netcdf-bin connectome-workbench

# scikit-sparse has no wheels, and each of its versions needs a particular SuiteSparse.
if pinned=$(grep scikit-sparse "$list"); then
  from_system libsuitesparse-dev libopenblas-dev
  "${pip[@]}" "$pinned" 2>.venv/cholmod.log ||
    "${pip[@]}" scikit-sparse 2>>.venv/cholmod.log ||
    echo "CHOLMOD could not be installed (see .venv/cholmod.log); going on without it."
fi
