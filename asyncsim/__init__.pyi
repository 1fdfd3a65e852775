from .data.source import DataSource as DataSource
from .engines.runner import run as run
from .errors import InputError as InputError, RunError as RunError
from .methods import Job as Job, Method as Method
from .methods.torch_optimizer import TorchOptimizer as TorchOptimizer
from .problems.forms.composite import Composite as Composite, Coordinates as Coordinates
from .problems.forms.linear import LinearModel as LinearModel, Samples as Samples
from .problems.kinds.function import Function as Function
from .problems.kinds.network import Network as Network
from .problems.kinds.quadratic import Quadratic as Quadratic
from .problems.kinds.regression import (
    Lasso as Lasso,
    Logistic as Logistic,
    Regression as Regression,
)
from .problems.losses import Loss as Loss
from .problems.penalties import Penalty as Penalty
from .reports.chrome import save_chrome_trace as save_chrome_trace
from .reports.document import report as report
from .reports.lessons import teach as teach
from .reports.plots.runs import (
    plot_convergence as plot_convergence,
    plot_staleness as plot_staleness,
)
from .reports.plots.speedup import plot_speedup as plot_speedup
from .result import Result as Result
from .scenario import Record as Record, Scenario as Scenario, Stop as Stop
from .solvers.common import Kernel as Kernel, Program as Program, Solver as Solver
from .studies.advice import advise as advise
from .studies.audit import audit as audit
from .studies.calibration import calibrate as calibrate
from .studies.fit import Fit as Fit, fit as fit
from .studies.sweep.driver import sweep as sweep
from .studies.sweep.table import Sweep as Sweep
from .studies.theory import bounds as bounds
from .studies.validation import validate as validate
from .timing.schedulers.processes import Model as Model
from .timing.specs.delays import Delays as Delays
from .timing.specs.machine import Machine as Machine
from .timing.specs.selection import Selection as Selection
from .timing.workload import Workload as Workload
from .usercode.plugins import uncompiled as uncompiled

__version__: str
