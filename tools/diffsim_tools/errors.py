"""Errors as users see them, in one line with the cause and the remedy; and what is installed."""

import importlib
import importlib.metadata
import re
from typing import Any


class InputError(ValueError):
    """Something that the user can mend.

    The message names an argument in backticks, as `topology`. A command shows that as its flag.
    """


def brief(error: BaseException) -> str:
    """Another library's message, on one short line."""
    text = " ".join(str(error).replace("==", "").split()) or type(error).__name__
    return text if len(text) <= 160 else text[:160] + "…"


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        package = module.split(".")[0]
        # The plain name of CuPy would compile it from source.
        plain = f"{package}-{extra}x" if package == "cupy" else package
        wanted = " ".join(f'"{name}"' for name in _packages_of(extra) or [plain])
        remedy = f"run: pip install {wanted}"
        if library := re.search(r"(lib[\w+-]+)\.so\S*: cannot open shared object", str(error)):
            remedy = f"install {library[1]} with the system's package manager, as pip does not"
        raise InputError(
            f"this needs {package}, which does not import ({brief(error)}); {remedy}"
        ) from error


def _packages_of(extra: str) -> list[str]:
    """What an extra installs. Naming these works however diffsim itself was installed.

    Our own name is never given to pip: in a registry, it may be somebody else's.
    """
    try:
        lines = importlib.metadata.requires("diffsim") or []
    except importlib.metadata.PackageNotFoundError:  # a checkout that is only on the path
        return []
    names = [line.split(";")[0].strip() for line in lines if f'extra == "{extra}"' in line]
    return [name for name in names if not name.startswith("diffsim")]


def version_of(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
