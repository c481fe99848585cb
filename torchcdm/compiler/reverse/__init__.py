"""The reverse pass of a program: from cotangents of outputs to those of inputs and weights.

It is taken on the graph, where the columns can be summed before they meet the part that they share.
"""

from torchcdm.compiler.reverse import arrays as arrays  # Importing these registers their rules.
from torchcdm.compiler.reverse import elementwise as elementwise
from torchcdm.compiler.reverse.sweep import Pullback, pull_back

__all__ = ["Pullback", "pull_back"]
