"""The machines that the compiler writes for, with a module for each."""

from torchcdm.compiler.targets.cuda import Cuda
from torchcdm.compiler.targets.host import Host
from torchcdm.compiler.targets.target import Target, header

__all__ = ["Cuda", "Host", "Target", "header"]
