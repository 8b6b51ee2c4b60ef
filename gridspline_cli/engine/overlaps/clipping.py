"""The loops over polygons: making them convex, cutting one by another, and summing overlaps.

They are plain Python on plain arrays. `kernels/overlaps.py` compiles these very functions, and only
the smallest jobs run them as they stand.

A *vertex* is a unit vector on the sphere, where sides are great circles, or (x, y, 1) in a plane.
Either way a side lies in a plane through the origin, so one rule clips both. A *quad* is four
vertices, `[4, 3]`; a triangle repeats one. A *box* is the least x, y and z, and then the greatest.
The *moments* of a polygon are its area, and that times its centroid's x, y and z.
"""

from math import atan2, inf, isfinite, sqrt

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.overlaps.limits import Limits, allowed_range, damping

Vertex = tuple[float, float, float]

#: The boxes that one box of a tree holds.
BRANCHES = 4
#: The consecutive old quads that share one search of the tree.
_GROUP = 16
#: A side shorter than this part of its quad is a point, and a smaller bend at a corner is none.
_NEGLIGIBLE = 1e-7
#: Where sides coincide, rounding leaves slivers. One is dropped if it is under this part of the
#: smaller cell, or thinner than this part of its vertices' distance from the origin.
SLIVER, _ROUNDING = 1e-10, 1e-15


def vertex(polygon: Floats, k: int) -> Vertex:
    return polygon[k, 0], polygon[k, 1], polygon[k, 2]


def minus(a: Vertex, b: Vertex) -> Vertex:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def dot(a: Vertex, b: Vertex) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vertex, b: Vertex) -> Vertex:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def turning(a: Vertex, b: Vertex, c: Vertex) -> float:
    """Positive if a triangle runs anticlockwise, and about twice its area."""
    return dot(a, cross(minus(b, a), minus(c, a)))


def find_moments(polygon: Floats, count: int, on_sphere: bool, out: Floats) -> None:
    """Put the moments of a polygon's first `count` vertices in `out`, by a fan of triangles."""
    out[:] = 0
    a = vertex(polygon, 0)
    for k in range(1, count - 1):
        b, c = vertex(polygon, k), vertex(polygon, k + 1)
        area = turning(a, b, c) / 2
        if on_sphere:  # Van Oosterom and Strackee's formula
            y, x = 2 * area, 1 + dot(a, b) + dot(b, c) + dot(c, a)
            is_small = abs(y) < 1e-4 * x  # then two terms of the series are exact, and quicker
            area = 2 * (y / x - (y / x) ** 3 / 3 if is_small else atan2(y, x))
        out[0] += area
        out[1] += area * (a[0] + b[0] + c[0]) / 3
        out[2] += area * (a[1] + b[1] + c[1]) / 3
        out[3] += area * (a[2] + b[2] + c[2]) / 3


def make_convex(
    corners: Floats,
    on_sphere: bool,
    quads: Floats,
    origins: Indices,
    boxes: Floats,
    moments: Floats,
) -> int:
    """Turn `corners[cell, 4, 3]` into convex, anticlockwise `quads`, and give their number.

    A dented cell becomes two triangles. One that is empty, crosses itself or lacks a corner gives
    none. The last three arrays get each quad's cell, box and moments.
    """
    count = 0
    for cell in range(len(corners)):
        own = corners[cell]
        first, second = minus(vertex(own, 2), vertex(own, 0)), minus(vertex(own, 3), vertex(own, 1))
        twice_area, size = dot(vertex(own, 0), cross(first, second)), dot(first, first)
        size += dot(second, second)
        if not abs(twice_area) > _NEGLIGIBLE**2 * size:
            continue
        step, dents, start = 1 if twice_area > 0 else 3, 0, 0
        for k in range(4):
            bend = turning(vertex(own, (k - step) % 4), vertex(own, k), vertex(own, (k + step) % 4))
            if bend < -_NEGLIGIBLE * abs(twice_area):
                dents, start = dents + 1, k
        for half in range(dents + 1 if dents < 2 else 0):
            quad, box = quads[count], boxes[count]
            for k in range(4):
                source = (start + step * (2 * half + min(k, 3 - dents))) % 4
                for x in range(3):
                    quad[k, x] = own[source, x]
            bulge = size / 4 if on_sphere else 0.0  # a cell on the sphere swells past its corners
            for x in range(3):
                box[x] = min(quad[0, x], quad[1, x], quad[2, x], quad[3, x]) - bulge
                box[3 + x] = max(quad[0, x], quad[1, x], quad[2, x], quad[3, x]) + bulge
            find_moments(quad, 4, on_sphere, moments[count])
            origins[count] = cell
            count += 1
    return count


def are_apart(a: Floats, i: int, b: Floats, j: int) -> bool:
    """Whether the boxes `a[i]` and `b[j]` have no point in common."""
    return (
        (a[i, 0] > b[j, 3] or a[i, 1] > b[j, 4] or a[i, 2] > b[j, 5])
        or (b[j, 0] > a[i, 3] or b[j, 1] > a[i, 4] or b[j, 2] > a[i, 5])
    )  # fmt: skip


def clip(quad: Floats, by: Floats, on_sphere: bool, polygon: Floats, spare: Floats) -> int:
    """Put the part of one quad that lies in another in `polygon`, and give its number of vertices.

    This is Sutherland and Hodgman's method: cut away what lies beyond each side in turn.
    """
    count, diagonal = 4, minus(vertex(by, 2), vertex(by, 0))
    for k in range(4):
        for x in range(3):
            polygon[k, x] = quad[k, x]
    for k in range(4):
        start = vertex(by, k)
        side = minus(vertex(by, (k + 1) % 4), start)
        if dot(side, side) <= _NEGLIGIBLE**2 * dot(diagonal, diagonal):
            continue
        inward, kept, a = cross(start, side), 0, vertex(polygon, count - 1)
        a_depth = dot(inward, minus(a, start))
        for index in range(count):
            b = vertex(polygon, index)
            b_depth = dot(inward, minus(b, start))
            if (a_depth < 0) != (b_depth < 0) and kept < len(spare):
                t, along = a_depth / (a_depth - b_depth), minus(b, a)
                crossing = a[0] + t * along[0], a[1] + t * along[1], a[2] + t * along[2]
                scale = 1 / sqrt(dot(crossing, crossing)) if on_sphere else 1.0
                for x in range(3):
                    spare[kept, x] = crossing[x] * scale
                kept += 1
            if b_depth >= 0 and kept < len(spare):
                for x in range(3):
                    spare[kept, x] = b[x]
                kept += 1
            a, a_depth = b, b_depth
        if (count := kept) < 3:
            return 0
        for index in range(count):
            for x in range(3):
                polygon[index, x] = spare[index, x]
    return count


def find_near(box: Floats, tree: Floats, levels: Indices, stack: Indices, near: Indices) -> int:
    """List in `near` the leaves of a tree that meet `box[0]`, and give their number."""
    stack[0, 0], stack[0, 1], waiting, count = len(levels) - 2, 0, 1, 0
    while waiting:
        waiting -= 1
        level, j = stack[waiting, 0], stack[waiting, 1]
        if are_apart(box, 0, tree, levels[level] + j):
            continue
        if not level:
            near[count] = j
            count += 1
            continue
        last = min(BRANCHES * (j + 1), levels[level] - levels[level - 1])
        for child in range(BRANCHES * j, last):
            stack[waiting, 0], stack[waiting, 1] = level - 1, child
            waiting += 1
    return count


def find_overlaps(
    old: tuple[Floats, Floats, Floats],
    new: tuple[Floats, Floats, Floats],
    levels: Indices,
    on_sphere: bool,
    pairs: Indices,
    found: Floats,
) -> int:
    """Count the overlaps of two sets of quads, and list as many as `pairs` and `found` hold.

    Each set is its quads, their boxes and their moments. The `new` boxes go on as a tree: `levels`
    has where each level begins, from the quads' own up to the one root. For each overlap, `pairs`
    gets the indices of its two quads, and `found` its moments.
    """
    (old_quads, old_boxes, old_moments), (new_quads, tree, new_moments) = old, new
    polygon, spare, moments = np.empty((12, 3)), np.empty((12, 3)), np.empty(4)
    stack, count = np.empty((BRANCHES * len(levels), 2), np.int64), 0
    box, near, near_count = np.empty((1, 6)), np.empty(len(new_quads), np.int64), 0
    for i in range(len(old_quads)):
        if i % _GROUP == 0:
            for x in range(3):
                box[0, x], box[0, 3 + x] = inf, -inf
                for k in range(i, min(i + _GROUP, len(old_quads))):
                    box[0, x] = min(box[0, x], old_boxes[k, x])
                    box[0, 3 + x] = max(box[0, 3 + x], old_boxes[k, 3 + x])
            near_count = find_near(box, tree, levels, stack, near)
        for k in range(near_count):
            j = near[k]
            if are_apart(old_boxes, i, tree, j):
                continue
            vertices = clip(old_quads[i], new_quads[j], on_sphere, polygon, spare)
            if vertices:
                find_moments(polygon, vertices, on_sphere, moments)
                smaller, a = min(old_moments[i, 0], new_moments[j, 0]), vertex(polygon, 0)
                if moments[0] > SLIVER * smaller + _ROUNDING * sqrt(smaller * dot(a, a)):
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = i, j
                        for x in range(4):
                            found[count, x] = moments[x]
                    count += 1
    return count


def spread_means(
    firsts: Indices, old: Indices, areas: Floats, means: Array, limits: Limits, values: Floats
) -> None:
    """Turn the `values` of a spline at some overlaps into values that keep each old cell's mean.

    Each cell's overlaps begin at one of `firsts`, and `old` has their flat index in `means[j, i]`.
    """
    rows, columns = means.shape
    flat = means.reshape(rows * columns)
    for cell in range(len(firsts) - 1):
        first, stop = firsts[cell], firsts[cell + 1]
        own, start = np.float64(flat[old[first]]), values[first]
        area, centre, lowest, highest = 0.0, 0.0, inf, -inf
        for k in range(first, stop):
            rise = values[k] - start  # measured so, a constant has no deviation at all
            area, centre = area + areas[k], centre + areas[k] * rise
            lowest, highest = min(lowest, rise), max(highest, rise)
        centre /= area
        if not isfinite(centre + own):
            for k in range(first, stop):
                values[k] = own
            continue
        least = greatest = own
        if limits.by_neighbours or own + lowest - centre < 0 <= own:  # else they do not count
            j, i = divmod(old[first], columns)
            for y in range(max(j - 1, 0), min(j + 2, rows)):
                for x in range(max(i - 1, 0), min(i + 2, columns)):
                    if isfinite(means[y, x]):
                        least, greatest = min(least, means[y, x]), max(greatest, means[y, x])
        low, high = allowed_range(least, greatest, limits)
        low, high = min(low, own), max(high, own)
        factor = damping(low - own, high - own, lowest - centre, highest - centre)
        for k in range(first, stop):
            values[k] = min(max(own + factor * (values[k] - start - centre), low), high)


def add_overlaps(
    old: Indices,
    new: Indices,
    areas: Floats,
    weights: Floats,
    means: Array,
    values: Floats,
    totals: Floats,
    valid: Floats,
) -> None:
    """Add each overlap to its `new` cell: its weighted value to `totals`, and its area to `valid`.

    The first overlaps have `values` of their own. The others take their `old` cell's from `means`.
    """
    for k in range(len(old)):
        value = values[k] if k < len(values) else np.float64(means[old[k]])
        if new[k] >= 0 and isfinite(value):
            totals[new[k]] += value * weights[k]
            valid[new[k]] += areas[k]
