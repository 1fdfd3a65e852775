"""Reading people's files and arrays. SciPy and pandas are imported only where they are needed."""

from asyncsim.data.columns import read_delays, read_durations
from asyncsim.data.dataset import Dataset
from asyncsim.data.files import read_text, read_toml
from asyncsim.data.source import BUNDLED, DataSource

__all__ = [
    "BUNDLED",
    "DataSource",
    "Dataset",
    "read_delays",
    "read_durations",
    "read_text",
    "read_toml",
]
