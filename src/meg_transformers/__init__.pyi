from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .recordings.reader import Source as Source
from .training.train import train as train

__version__: str
