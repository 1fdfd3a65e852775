"""Methods in plain Python: the class that users extend, and the built-in ones, one a file."""

from asyncsim.methods.job import Job
from asyncsim.methods.method import Method

__all__ = ["Job", "Method"]
