"""Penalized surfaces: thin-plate splines and tensor products."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import linalg

from jaxgam.bases.base import TESTED_LAM, Basis, Covariates, no_derivative, row_product
from jaxgam.bases.piecewise import PiecewiseBasis

_CANDIDATES = 20_000
# Knots for each coefficient, and their cap. The smoothest combinations of many knots follow the
# data better than a few knots can, but each knot costs a logarithm at every row.
SPARE_KNOTS, MAX_SPARE_KNOTS, MAX_RADIALS = 4, 1000, 4_000_000
STRAIGHT = 1e4  # a margin's lam, over that of one which may bend


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The Green's function of the bending energy, in two or three variables."""
    squares = scipy.spatial.distance.cdist(points, knots, "sqeuclidean")
    if knots.shape[1] == 3:
        return np.sqrt(squares) / (-8 * np.pi)
    squares += 1e-300  # so that 0 log 0 is 0
    values = np.log(squares)
    values *= squares
    values /= 16 * np.pi
    return values


@dataclass(frozen=True, eq=False)
class ThinPlate(Basis):
    """The columns are a plane's, then combinations of a radial function about each knot."""

    centre: np.ndarray
    spread: np.ndarray
    knots: np.ndarray  # standardised
    transform: np.ndarray
    penalty: np.ndarray
    lam_unit: np.ndarray
    n_lines: int
    selected: bool = False

    def without_mean(self, x: Covariates) -> "ThinPlate":
        transform = self.transform.copy()
        transform[0] -= self.means(x)
        return replace(self, transform=transform)

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        no_derivative(derivative, "A surface")
        u = (np.column_stack(x) - self.centre) / self.spread
        plane, radial = np.split(self.transform, [1 + u.shape[1]])
        return _radial(u, self.knots) @ radial + (u @ plane[1:] + plane[0])


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Some of the distinct points, each as far as can be from those before it."""
    points = points[np.lexsort(points.T)][:: max(len(points) // _CANDIDATES, 1)]
    # Ranks give dense regions their share of knots, and rounding breaks ties by position.
    ranks = np.column_stack([np.searchsorted(np.sort(one), one) for one in points.T])
    places = np.ascontiguousarray((points + 3.5 * ranks / len(points)).T)
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        np.minimum(gaps, sum((one - one[chosen[-1]]) ** 2 for one in places), out=gaps)
        farthest = int((gaps > gaps.max() * (1 - 1e-4)).argmax())
        chosen.append(farthest)
    # The distinct points have run out where one repeats an earlier one.
    distances = scipy.spatial.distance.cdist(points[chosen], points[chosen], "sqeuclidean")
    repeats = np.tril(distances < 1e-12, -1).any(axis=1)
    return points[chosen[: np.argmax(repeats) or None]]


def thin_plate(x: Covariates, count: int, isotropic: bool = False) -> ThinPlate:
    """Duchon's (1977) spline of at most ``count`` coefficients; the penalty is the bending energy.

    As in Wood's (2003) regression spline, they are the smoothest curves on a larger set of knots.
    Unless ``isotropic``, the variables are first stretched to equal spreads, keeping areas.
    """
    points, size = np.column_stack(x), len(x)
    centre, spread = np.median(points, axis=0), np.array([robust_spread(one) for one in x])
    unit = np.exp(np.mean(np.log(spread)))
    spread = np.full(size, unit) if isotropic else spread
    affordable = min(SPARE_KNOTS * count, MAX_SPARE_KNOTS, MAX_RADIALS // len(points))
    knots = _spread_out((points - centre) / spread, max(count, affordable))
    plane = np.column_stack([np.ones(len(knots)), knots])
    if len(knots) < size + 2 or np.linalg.matrix_rank(plane, 1e-6) <= size:
        raise ValueError("its points are too few, or lie on a line. Use s(x) for one variable.")
    radial, free = _radial(knots, knots), linalg.null_space(plane.T)
    energy, directions = np.linalg.eigh(free.T @ radial @ free)
    energy, directions = energy[::-1], directions[:, ::-1]
    kept = (energy > 1e-14 * energy[0]) & (np.arange(len(energy)) < count - size - 1)
    # At the knots, these curves are orthogonal to the plane and have a mean square of 1.
    weights = free @ directions[:, kept] / energy[kept] * np.sqrt(len(knots))
    on_plane = np.linalg.lstsq(plane, radial @ weights, rcond=None)[0]
    transform = np.block([[np.eye(size + 1), -on_plane], [0 * plane, weights]])
    roughness = len(knots) / energy[kept]
    typical = roughness[min(6, len(roughness) - 1)]
    penalty = np.append(np.zeros(size + 1), roughness / typical)[None]
    lam_unit = np.array([typical * unit ** (size - 4)])
    return ThinPlate(centre, spread, knots, transform, penalty, lam_unit, size + 1)


def check_varies(x: np.ndarray) -> None:
    if x.min() == x.max():
        raise ValueError("one of its variables is constant. Leave that one out.")


def robust_spread(x: np.ndarray) -> float:
    """The standard deviation of the middle 80%, or of all where that is 0."""
    check_varies(x)
    cut = -(-len(x) // 10)
    middle = np.sort(x)[cut:-cut] if len(x) > 4 else x
    return float(np.std(middle if middle[0] != middle[-1] else x, ddof=1))


@dataclass(frozen=True, eq=False)
class Tensor(Basis):
    """Some products of one column from each margin. Each margin has its own lam."""

    margins: tuple[PiecewiseBasis, ...]
    kept: np.ndarray
    penalty: np.ndarray
    lam_unit: np.ndarray
    n_lines: int
    selected: bool = False
    removed: np.ndarray | float = 0.0  # from each column

    @property
    def tested_lams(self) -> np.ndarray:
        """All alike; and for each margin, with the others nearly straight."""
        count = self.curve_lams
        if count < 2:
            return super().tested_lams
        rows = np.vstack([np.ones(count), np.where(np.eye(count), 1, STRAIGHT)])
        return TESTED_LAM * np.pad(rows, ((0, 0), (0, len(self.lam_unit) - count)))

    def without_mean(self, x: Covariates) -> "Tensor":
        return replace(self, removed=self.removed + self.means(x))

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        no_derivative(derivative, "A surface")
        pairs = zip(self.margins, x, strict=True)
        products = row_product([margin.matrix([one]) for margin, one in pairs])
        return products[:, self.kept] - self.removed


def tensor(margins: list[PiecewiseBasis], interaction: bool) -> Tensor:
    """Lam j multiplies ``∫ (∂²f/∂x_j²)² dx_j``, averaged over the other margins' knots.

    An ``interaction`` keeps the constant, and the products in which every margin varies.
    """
    index = np.indices([one.size for one in margins]).reshape(len(margins), -1, order="F")
    curved = [j for j, one in enumerate(margins) if len(one.lam_unit)]
    penalty = np.reshape([margins[j].penalty[0, index[j]] for j in curved], (-1, index.shape[1]))
    kept = np.argsort(penalty.any(axis=0), kind="stable")
    if interaction:
        kept = kept[np.isin(np.count_nonzero(index[:, kept], axis=0), (0, len(margins)))]
    lam_unit = np.array([margins[j].lam_unit[0] for j in curved])
    lines = int(np.sum(~penalty[:, kept].any(axis=0)))
    return Tensor(tuple(margins), kept, penalty[:, kept], lam_unit, lines)
