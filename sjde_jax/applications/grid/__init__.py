"""State estimation under uncertain topology: Section V of the paper, for any MATPOWER case."""

from sjde_jax.applications.grid.cases import read_case
from sjde_jax.applications.grid.meters import measurement_matrix, meter_names
from sjde_jax.applications.grid.network import Network
from sjde_jax.applications.grid.outages import OutageProblem, four_bus, outage_problem

__all__ = ["Network", "OutageProblem", "four_bus", "measurement_matrix", "meter_names", "outage_problem", "read_case"]
