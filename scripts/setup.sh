#!/usr/bin/env bash
# Makes .venv, with all that the build, the demo, the tests and the checks need.
set -eu
python=${PYTHON:-python3}
system=(libsuitesparse-dev libopenblas-dev)
command -v c++ >/dev/null || system+=(g++)
"$python" -c 'import ensurepip' 2>/dev/null || system+=(python3-venv)
"$python" -c 'import sysconfig; open(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
  system+=(python3-dev)
bash scripts/system-packages.sh "${system[@]}" || echo "Could not install ${system[*]}; going on."

"$python" -m venv .venv
.venv/bin/python - <<'PY' >.venv/requirements.txt
import tomllib

with open("pyproject.toml", "rb") as file:
    config = tomllib.load(file)
extras = config["project"]["optional-dependencies"]
groups = [config["build-system"]["requires"], config["project"]["dependencies"]]
groups += [config["dependency-groups"]["dev"]]
groups += [packages for name, packages in extras.items() if name not in ("all", "cholmod")]
print("\n".join(package for group in groups for package in group))
PY
echo "Installing Python packages"
.venv/bin/pip install --quiet -r .venv/requirements.txt
# scikit-sparse has no wheels, and each of its versions needs a particular SuiteSparse.
.venv/bin/pip install --quiet 'scikit-sparse>=0.4.16,<0.5' 2>.venv/cholmod.log ||
  .venv/bin/pip install --quiet scikit-sparse 2>>.venv/cholmod.log ||
  echo "CHOLMOD could not be installed (see .venv/cholmod.log); going on without it."
