"""Prints what one of pyproject.toml's dependency groups needs, with our own extras spelled out."""

import sys
import tomllib
from pathlib import Path

config = tomllib.loads(Path("pyproject.toml").read_text())


def expand(requirements):
    for requirement in requirements:
        if requirement.startswith("tsss["):
            for extra in requirement.removeprefix("tsss[").rstrip("]").split(","):
                yield from expand(config["project"]["optional-dependencies"][extra])
        else:
            yield requirement


wanted = config["dependency-groups"][sys.argv[1]]
if sys.argv[1] == "build":
    wanted += config["build-system"]["requires"] + config["project"]["dependencies"]
print("\n".join(expand(wanted)))
