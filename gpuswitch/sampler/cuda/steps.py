"""Which class is the host's side of the CUDA kernel for each kind of tables."""

from collections.abc import Callable

from gpuswitch.sampler.alias_tables import AliasTables
from gpuswitch.sampler.birth_death_tables import BirthDeathTables
from gpuswitch.sampler.cuda.kernel import CudaKernel
from gpuswitch.sampler.cuda.program_kernels import DirectKernel, EnsembleKernel, SplittingKernel
from gpuswitch.sampler.cuda.table_kernels import AliasKernel, BirthDeathKernel
from gpuswitch.sampler.direct.tables import DirectTables, EnsembleTables
from gpuswitch.sampler.legs import LegTables
from gpuswitch.sampler.tables import Tables

KERNELS: dict[type[Tables], Callable[[Tables], CudaKernel]] = {
    BirthDeathTables: BirthDeathKernel,
    AliasTables: AliasKernel,
    DirectTables: DirectKernel,
    EnsembleTables: EnsembleKernel,
    LegTables: SplittingKernel,
}


def step_for(tables: Tables) -> CudaKernel:
    """Return the host's side of the kernel that these tables are for."""
    return KERNELS[type(tables)](tables)
