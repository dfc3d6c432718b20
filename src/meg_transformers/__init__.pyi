from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .generation.processors import ConditionLogitsProcessor as ConditionLogitsProcessor
from .models.gpt2meg import GPT2MEGConfig as GPT2MEGConfig
from .models.gpt2meg import GPT2MEGFeatureExtractor as GPT2MEGFeatureExtractor
from .models.gpt2meg import GPT2MEGModel as GPT2MEGModel
from .recordings.reader import Source as Source
from .training.train import prepare as prepare
from .training.train import train as train
from .training.trainer import MEGTrainer as MEGTrainer

__version__: str
