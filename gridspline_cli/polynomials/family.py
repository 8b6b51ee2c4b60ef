"""What ``coeffs`` shows: all the polynomials or differences of one scheme, and what they are."""

from typing import NamedTuple

from gridspline_cli.choices import Kind
from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.basis import Polynomial, alpha, beta, differences, differentiated
from gridspline_cli.polynomials.scheme import NEAREST, Scheme


class Member(NamedTuple):
    """The weight of one node's value or, given an `order`, derivative."""

    node: int
    order: int | None
    coefficients: Polynomial


class Family(NamedTuple):
    """All the weights of one kind for a scheme, differentiated `derivative` times.

    "beta" weighs a grid spline's nodes, and "alpha" a Hermite spline's derivatives. "differences"
    gives a node's derivatives from its neighbours; those weights are constant polynomials.
    """

    kind: Kind
    scheme: Scheme
    derivative: int
    members: list[Member]

    @property
    def title(self) -> str:
        """The family's name in words."""
        if self.kind == "differences":
            return f"Centred differences of the grid spline (n,q) = {self.scheme}"
        if self.kind == "alpha":
            return f"Hermite spline of degree n = {self.scheme.n}"
        return f"Grid spline (n,q) = {self.scheme}"

    @property
    def description(self) -> list[str]:
        """Smoothness, order and stencil, then how the weights are used."""
        n, q, m, g = *self.scheme, self.scheme.m, self.scheme.g
        degree, stencil = self.scheme.exact_degree, f"{q} nodes, {-g}..{g + 1}"
        if self.kind == "alpha":
            degree, stencil = n, f"derivatives 0..{m} at nodes 0 and 1"
        use = {
            "beta": "s(x) = sum of f(i) beta[i](x), for 0 <= x <= 1 in units of the step h",
            "alpha": "s(x) = sum of h^l f^(l)(i) alpha[i,l](x), for 0 <= x <= 1 in units of h",
            "differences": "h^l f^(l)(0) = sum of f(i) c[i,l], where h is the step",
        }[self.kind]
        lines = [
            f"{self.title}: C{m} smooth, order {degree + 1} (exact to degree {degree}), "
            f"stencil of {stencil}",
            use,
        ]
        if self.derivative and self.kind != "differences":
            lines.append(f"Below is derivative {self.derivative} in x of each weight")
        return lines

    def by_order(self) -> dict[int | None, list[Member]]:
        """The members that belong to each order of derivative."""
        orders = dict.fromkeys(member.order for member in self.members)
        return {order: [w for w in self.members if w.order == order] for order in orders}


def family(kind: Kind, scheme: Scheme, derivative: int | None = None) -> Family:
    """The weights, differentiated; of differences, `derivative` picks one order."""
    if scheme == NEAREST:
        raise CallError("nearest has no polynomials; the simplest scheme that has is linear")
    highest = 2 * scheme.g if kind == "differences" else scheme.n
    if derivative is not None and not 0 <= derivative <= highest:
        raise CallError(f"--derivative is {derivative}; {kind} of {scheme} allows 0 to {highest}")
    orders = range(scheme.m + 1)
    if kind == "differences":
        members = [
            Member(node, order, (weight,))
            for order in (orders if derivative is None else [derivative])
            for node, weight in differences(scheme.g, order).items()
        ]
        return Family(kind, scheme, derivative or 0, members)
    if kind == "alpha":
        members = [Member(i, k, alpha(scheme.n, k, i)) for i in (0, 1) for k in orders]
    else:
        members = [Member(node, None, p) for node, p in beta(scheme).items()]
    order = derivative or 0
    members = [w._replace(coefficients=differentiated(w.coefficients, order)) for w in members]
    return Family(kind, scheme, order, members)
