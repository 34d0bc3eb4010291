"""Locate the data files that ship with the library."""

from pathlib import Path


def data_path(name: str) -> Path:
    """Return the path of a data file that ships with the library.

    Parameters
    ----------
    name : str
        A path below the data folder, such as ``"networks/bridge_beta.csv"``.
    """
    package = Path(__file__).parent
    # A wheel holds the data inside the package; a checkout keeps it beside the package.
    root = package / "data" if (package / "data").is_dir() else package.parent / "data"
    if not (root / name).exists():
        known = sorted(path.relative_to(root).as_posix() for path in root.rglob("*.csv"))
        raise FileNotFoundError(f"rarelib ships no file {name!r}; it has {', '.join(known)}.")
    return root / name
