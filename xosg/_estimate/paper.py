"""The paper's estimates, from the sums of its blocks."""

import numpy as np
import scipy
from numpy import ndarray

from xosg._estimate.processes import upper_factor
from xosg._model.model import AnomalyProcess
from xosg._model.residual import WhiteResidual
from xosg._model.spread import ResidualSpread
from xosg._model.var import Var
from xosg._model.yule_walker import var_of
from xosg._statistics.paper import PaperSums, pooled_transform, slepian_variance
from xosg._statistics.spec import ModelSpec


def anomaly_process(spec: ModelSpec, sums: PaperSums) -> tuple[AnomalyProcess, ResidualSpread]:
    process = AnomalyProcess(
        var=least_squares(sums.regression, spec.entries, spec.members * float(sums.rows)),
        slow=None,
        tukey=pooled_transform(spec, sums),
        loadings=np.broadcast_to(spec.basis, (spec.fields, *spec.basis.shape)),
        residual=WhiteResidual(spec.fields, spec.basis.shape[1]),
        area_mean=None,
    )
    return process.astype(spec.dtype), ResidualSpread(slepian_variance(spec, sums))


def least_squares(gram: ndarray, size: int, rows: float) -> Var:
    """Φ = (XᵀX)⁻¹ XᵀY and K = (YᵀY − YᵀX Φ) / rows, from the Gram matrix of (Y, X).

    These are equations 10 and 11; on summed Gram matrices, they are equations 14 and 15.
    """
    own, cross, past = gram[:size, :size], gram[size:, :size], gram[size:, size:]
    solution = cross
    if len(past):
        factor, failed = scipy.linalg.lapack.dpotrf(past)
        solution = (
            scipy.linalg.pinvh(past) @ cross
            if failed
            else scipy.linalg.cho_solve((factor, False), cross)
        )
    innovation = (own - cross.T @ solution) / rows
    phi = solution.reshape(-1, size, size).transpose(0, 2, 1)
    return var_of(phi, upper_factor((innovation + innovation.T) / 2))
