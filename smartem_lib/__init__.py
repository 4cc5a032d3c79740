"""Machine-learning-guided electron microscopy for connectomics.

The commands, workflow targets, config keys, stored formats and the names in `__init__.pyi` are
public. The modules of this package are internal and may change in any release.
"""

import lazy_loader

# Each name is loaded at its first use, so that importing the package takes no time.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
