"""What this installation holds and uses."""

import platform
from importlib import metadata, resources

from . import _core
from ._solve import resolve_solver
from ._util.messages import text_table
from ._util.threads import thread_count


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def get_include() -> str:
    """Give the folder of the C++ headers, for compiling code that uses them or cimports tsss.

    Returns
    -------
    str
        To be put on the compiler's include path.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path(tsss.get_include(), "tsss", "spline.hpp").is_file()
    True
    """
    return str(resources.files("tsss") / "include")


def show_config() -> None:
    """Print the versions, SIMD level, threads and solver that this installation uses.

    Examples
    --------
    >>> tsss.show_config()  # doctest: +ELLIPSIS
    tsss ...
    """
    rows = {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "compiler": _core.compiler,
        "SIMD": f"{_core.simd_level()} (of {', '.join(_core.simd_levels())})",
        "threads": str(thread_count()),
        "solver": resolve_solver(),
        "CHOLMOD (scikit-sparse)": _version("scikit-sparse"),
    }
    rows |= {package: _version(package) for package in ("numpy", "scipy")}
    print(text_table(f"tsss {_core.version}", rows))
