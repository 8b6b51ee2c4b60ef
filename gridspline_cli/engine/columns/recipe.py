"""What is asked of a set of columns."""

from dataclasses import dataclass
from functools import cached_property

from gridspline_cli.choices import Missing, Outside
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.recipe import Clip, Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import Scheme


@dataclass(frozen=True)
class ColumnRecipe:
    """The spline to evaluate along each column, and its rules for holes, ends and overshoots."""

    scheme: Scheme
    #: The derivatives that are wanted, per unit of the coordinate; 0 is the value.
    orders: tuple[int, ...] = (0,)
    #: "error" acts as "missing": the caller, who knows the names, raises from the tally.
    outside: Outside = "missing"
    missing: Missing = "narrow"
    clip: Clip = None
    #: Whether to interpolate in the logarithm of the coordinate.
    log: bool = False
    #: Whether the scheme steps down, to cubic and then linear, in a cell that magnifies noise.
    guarded: bool = False

    @cached_property
    def rules(self) -> Recipe:
        """The recipe of an ordinary axis, for its rules on missing values and on clipping.

        Those rules do not depend on where the nodes are, so any axis will do.
        """
        basis = Basis(Axis.even("the levels", 0.0, 1.0, self.scheme.q), self.scheme)
        nus = tuple((order,) for order in self.orders)
        return Recipe((basis,), nus, self.missing, self.clip)
