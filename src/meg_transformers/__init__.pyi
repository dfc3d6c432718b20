from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .evaluation.compare import compare as compare
from .evaluation.overview import plot_overview as plot_overview
from .generation.processors import ConditionLogitsProcessor as ConditionLogitsProcessor
from .metrics.loading import load_metric as load_metric
from .models.gpt2meg import GPT2MEGConfig as GPT2MEGConfig
from .models.gpt2meg import GPT2MEGFeatureExtractor as GPT2MEGFeatureExtractor
from .models.gpt2meg import GPT2MEGModel as GPT2MEGModel
from .recordings.reader import Source as Source
from .training.train import prepare as prepare
from .training.train import train as train
from .training.trainer import MEGTrainer as MEGTrainer

__version__: str
