"""Find the pruning method and settings that give the best model at the size you can afford.

>>> results = prunetune.run("quickstart", out="studies/first")
>>> results.leaderboard
"""

from prunetune.api import load, resume, run
from prunetune.results import Results
from search_spaces.errors import InputError
from search_spaces.study import Study

__all__ = ["InputError", "Results", "Study", "load", "resume", "run"]
