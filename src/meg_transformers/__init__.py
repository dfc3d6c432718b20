"""MEG brain models with the Hugging Face API.

Importing the package registers its `Auto` classes and pipelines. That happens as soon as `transformers` is imported
too, in either order, so that the command line and `meg_transformers.recordings` start without loading torch.
"""

import importlib

import lazy_loader
import wrapt

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

wrapt.register_post_import_hook(lambda _: importlib.import_module(f"{__name__}.registration"), "transformers")
