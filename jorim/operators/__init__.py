"""Linear maps: matrices, blurs, scanners and your own. They combine without forming a matrix."""

from jorim.operators._algebra import Operator
from jorim.operators._checks import check_adjoint
from jorim.operators._convert import as_operator
from jorim.operators._convolution import Convolution
from jorim.operators._function import from_function
from jorim.operators._plain import Dense, Diagonal, Identity, LowRank
from jorim.operators._sparse import Sparse
from jorim.operators._varying import VaryingConvolution
from jorim.operators._xray import XRay

__all__ = [
    "Convolution",
    "Dense",
    "Diagonal",
    "Identity",
    "LowRank",
    "Operator",
    "Sparse",
    "VaryingConvolution",
    "XRay",
    "as_operator",
    "check_adjoint",
    "from_function",
]
