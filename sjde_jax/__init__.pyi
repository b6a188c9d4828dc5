from ._core.devices import device_mesh as device_mesh
from ._core.errors import InputError as InputError
from ._core.errors import ResultWarning as ResultWarning
from .cost.estimate import cost_floor as cost_floor
from .cost.estimate import optimal_cost as optimal_cost
from .cost.estimate import smoothed_operating_point as smoothed_operating_point
from .cost.operating_point import Cost as Cost
from .cost.operating_point import OperatingPoint as OperatingPoint
from .models.belief import Posterior as Posterior
from .models.independent import IndependentGaussian as IndependentGaussian
from .models.linear import LinearGaussian as LinearGaussian
from .models.multi_matrix import MultiMatrixGaussian as MultiMatrixGaussian
from .rule.decide import Outcome as Outcome
from .rule.decide import decide as decide
from .rule.weights import Weights as Weights

__version__: str
