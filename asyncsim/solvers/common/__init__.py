"""What solvers are built from."""

from asyncsim.solvers.common.base import Context, Program, Solver
from asyncsim.solvers.common.kernel import CoordinateKernel, Kernel, KernelJob

__all__ = ["Context", "CoordinateKernel", "Kernel", "KernelJob", "Program", "Solver"]
