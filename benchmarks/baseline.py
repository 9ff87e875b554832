"""What engineers run today: the voltage loop's ellipsoid LMI at 18 rates. It proves nothing."""

import control
import cvxpy as cp
import numpy as np

loop = control.ss([[0, 1], [-560, -48]], [[0], [3]], [[1, 0]], 0)
best = np.inf
for rate in np.linspace(2, 36, 18):
    shape = cp.Variable((2, 2), symmetric=True)
    slope = loop.A @ shape + shape @ loop.A.T + rate * shape + loop.B @ loop.B.T / rate
    problem = cp.Problem(cp.Minimize(shape[0, 0]), [shape >> 0, slope << 0])
    problem.solve(solver="CLARABEL")
    best = min(best, np.sqrt(problem.value))
print(f"{best:.6f} V")
