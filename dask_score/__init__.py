"""Find the features that are associated with a response, at any scale.

The names in `__all__`, and `dask_score.sklearn.ScoreSelector`, are the public interface. All else is private.
"""

from dask_score.api import read_results, run, screen, stepwise
from dask_score.errors import InputError, RunError, ScreeningWarning

__version__ = "0.1.0"
__all__ = ["InputError", "RunError", "ScreeningWarning", "__version__", "read_results", "run", "screen", "stepwise"]
