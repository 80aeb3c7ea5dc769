"""PSF families, one to a file, behind the interface in `base`."""

from importlib import import_module
from pkgutil import iter_modules

# So that a new file here is all it takes for saved fits and the command line to know a family.
for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
