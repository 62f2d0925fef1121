"""The kinds of `[model]`. A new one is a file with a subclass of `LibraryTable`, named in `PLANTS`."""

from gateway.site.kinds import Kinds
from gateway.site.plants import dryer, equations, feeding_blending, gasifier, linear, mixing_tank, pyomo_file
from gateway.site.plants.common import ModelTable

PLANTS = Kinds[ModelTable](
    feeding_blending.FeedingBlendingTable,
    equations.EquationsTable,
    linear.StateSpaceTable,
    linear.TransferFunctionsTable,
    pyomo_file.PyomoTable,
    mixing_tank.MixingTankTable,
    dryer.DryerTable,
    gasifier.GasifierTable,
)
