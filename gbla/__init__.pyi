from .api import echelon, rank
from .files import load, save
from .matrix.matrix import Matrix
from .result import Echelon

__all__ = ["Echelon", "Matrix", "echelon", "load", "rank", "save"]

__version__: str
