"""Where lod-hpc keeps what it can make again, such as compiled kernels."""

import os
import stat
import tempfile
from pathlib import Path

from lod_hpc.errors import InputError


def cache_folder() -> Path:
    """An existing, writable folder: $LOD_HPC_CACHE, the user's cache, or a temporary one."""
    if chosen := os.environ.get("LOD_HPC_CACHE"):
        folder = Path(chosen).absolute()
        if not _make_writable(folder):
            raise InputError(f"cannot write to {folder}. Set LOD_HPC_CACHE to a writable folder.")
        return folder
    return _user_cache() or _private_temporary_folder()


def redirect_caches() -> None:
    """Move Firedrake's caches into ours, if $LOD_HPC_CACHE is set or home is read-only.

    Firedrake reads these variables when it is imported, so a later call does not move its caches.
    """
    if not os.environ.get("LOD_HPC_CACHE") and _user_cache():
        return
    folder = cache_folder()
    os.environ["LOD_HPC_CACHE"] = os.environ["XDG_CACHE_HOME"] = str(folder)
    os.environ.setdefault("PYOP2_CACHE_DIR", str(folder / "pyop2"))
    os.environ.setdefault("FIREDRAKE_TSFC_KERNEL_CACHE_DIR", str(folder / "tsfc"))
    if not os.access(os.path.expanduser("~"), os.W_OK):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))  # or Matplotlib warns


def _user_cache() -> Path | None:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lod-hpc"
    return folder if folder.is_absolute() and _make_writable(folder) else None


def _make_writable(folder: Path, mode: int = 0o777) -> bool:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


def _private_temporary_folder() -> Path:
    """Code is loaded from the cache, so nobody else may be able to write to it."""
    folder = Path(tempfile.gettempdir()) / f"lod-hpc-{os.getuid()}"
    if _make_writable(folder, mode=0o700):
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return folder
    raise InputError(
        f"your cache folder is not writable, and {folder} is not yours alone. "
        "Set LOD_HPC_CACHE to a writable folder."
    )
