"""Short paths through points in the plane. Through samples of a curve, the shortest follows the curve."""

import math

import numpy as np
from scipy.spatial import KDTree

from fem_isp.geometry.vectors import norm

_NEIGHBOURS = 10  # The nearest points that are tried as each point's partner in the tour.
_LONGEST_RELOCATION = 3  # The most consecutive points that one Or-opt move relocates.
_LEAST_GAIN = 1e-9  # A move must shorten the tour by this length, or the search would cycle on rounding.


def edge_lengths(vertices: np.ndarray) -> np.ndarray:
    """The distance from each vertex to the next, and from the last to the first."""
    return norm(np.roll(vertices, -1, axis=0) - vertices)


def greedy_path(points: np.ndarray) -> np.ndarray:
    """An order of the points, made by joining the closest loose ends until one path is left."""
    count = len(points)
    links: list[list[int]] = [[] for _ in range(count)]
    far_end = list(range(count))
    joins = 0
    ends = np.arange(count)
    while joins < count - 1:
        distances, nearest = KDTree(points[ends]).query(points[ends], min(_NEIGHBOURS, len(ends)))
        # Beyond its last neighbour an end may have a closer partner than those listed: wait a round.
        reach = distances[:, -1]
        listed = distances <= np.minimum(reach[:, None], reach[nearest])
        pairs = np.column_stack([ends[listed.nonzero()[0]], ends[nearest[listed]]])
        for a, b in pairs[np.argsort(distances[listed], kind="stable")].tolist():
            if a != b and len(links[a]) < 2 and len(links[b]) < 2 and far_end[a] != b:
                links[a].append(b)
                links[b].append(a)
                first, last = far_end[a], far_end[b]
                far_end[first], far_end[last] = last, first
                joins += 1
        ends = np.array([end for end in ends.tolist() if len(links[end]) < 2])

    order = [int(ends[0]), *links[ends[0]]]
    while len(order) < count:
        order.append(sum(links[order[-1]]) - order[-2])
    return np.array(order)


def shortest_tour(points: np.ndarray, path: np.ndarray) -> np.ndarray:
    """A closed tour that no local move shortens, starting from ``path`` and from the order by angle."""
    offsets = points - points.mean(axis=0)
    by_angle = np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]), kind="stable")

    def length(order: np.ndarray) -> float:
        return edge_lengths(points[order]).sum()

    # Around a shape that is not star-shaped, the order by angle zigzags and is not worth mending.
    starts = [by_angle, path] if length(by_angle) < 1.5 * length(path) else [path]
    return min((_LocalSearch(points, start).run() for start in starts), key=length)


class _LocalSearch:
    """2-opt and Or-opt moves between near neighbours."""

    def __init__(self, points: np.ndarray, order: np.ndarray) -> None:
        self._points = points.tolist()
        self._order = order.copy()
        self._place = np.argsort(order)
        self._neighbours = KDTree(points).query(points, min(_NEIGHBOURS, len(points)))[1][:, 1:].tolist()

    def run(self) -> np.ndarray:
        improved = len(self._order) > 3
        while improved:
            improved = False
            for point in range(len(self._order)):
                for way in (1, -1):
                    improved |= self._uncross(point, way) or self._relocate(point, way)
        return self._order

    def _uncross(self, a: int, way: int) -> bool:
        """Replace edges a-b and c-d by a-c and b-d, if that is shorter."""
        b = self._step(a, way)
        old = self._distance(a, b)
        for c in self._neighbours[a]:
            gain = old - self._distance(a, c)
            if gain <= 0:
                break
            d = self._step(c, way)
            if gain + self._distance(c, d) - self._distance(b, d) > _LEAST_GAIN:
                self._exchange(a, b, c)
                return True
        return False

    def _relocate(self, first: int, way: int) -> bool:
        """Move a few points, from ``first`` on, into an edge near it, if that is shorter."""
        distance = self._distance
        before, run = self._step(first, -way), [first]
        for _ in range(min(_LONGEST_RELOCATION, len(self._order) - 3)):
            last, after = run[-1], self._step(run[-1], way)
            saved = distance(before, first) + distance(last, after) - distance(before, after)
            for c in self._neighbours[first]:
                # Inserting into a long edge costs little, so look somewhat beyond the saving.
                if distance(first, c) > 4 * saved:
                    break
                for side in (way, -way):
                    d = self._step(c, side)
                    cost = distance(c, first) + distance(last, d) - distance(c, d)
                    if saved - cost > _LEAST_GAIN and c not in run and d not in run:
                        self._insert(run, c, d)
                        return True
            run.append(after)
        return False

    def _exchange(self, a: int, b: int, c: int) -> None:
        """Reverse the stretch from b to c, where a adjoins b."""
        start, end = (b, c) if self._step(a, 1) == b else (c, b)
        low, high = self._place[start], self._place[end]
        # Reversing the rest of the tour instead gives the same cycle.
        stretch = np.arange(low, high + 1) if low <= high else np.arange(high + 1, low)
        self._order[stretch] = self._order[stretch[::-1]]
        self._place[self._order[stretch]] = stretch

    def _insert(self, run: list[int], c: int, d: int) -> None:
        follows = self._step(c, 1) == d
        rest = np.delete(self._order, self._place[run])
        slot = np.flatnonzero(rest == c)[0] + follows
        self._order = np.insert(rest, slot, run if follows else run[::-1])
        self._place[self._order] = np.arange(len(self._order))

    def _step(self, point: int, way: int) -> int:
        return self._order.item((self._place.item(point) + way) % len(self._points))

    def _distance(self, a: int, b: int) -> float:
        return math.dist(self._points[a], self._points[b])
