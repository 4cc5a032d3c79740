"""Machine-learning-guided electron microscopy for connectomics.

The commands, workflow targets, config keys, stored formats and the names in `__all__` are
public. The modules of this package are internal and may change in any release.
"""

from pathlib import Path

from smartem_lib.core.errors import SmartEMError

__all__ = ["SmartEMError", "__version__", "snakefile"]
__version__ = "0.2.0"


def snakefile() -> Path:
    """The workflow's Snakefile: in the installed package, or at the top of the checkout."""
    package = Path(__file__).parent
    packaged = package / "_workflow" / "Snakefile"
    return packaged if packaged.exists() else package.parent / "Snakefile"
