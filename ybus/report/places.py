"""Where each bus is drawn: at its coordinates, or in a tree that grows from the slack to the right."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from service.feeder.parts import BusDefinition

Point = tuple[float, float]


def spanning_tree(buses: Sequence[BusDefinition], links: Iterable[tuple[str, str]]) -> dict[str, str | None]:
    """Each bus's parent, with parents first. Earlier links are preferred, so the ties should come last."""
    leaders = {bus.id: bus.id for bus in buses}

    def leader(bus: str) -> str:
        while leaders[bus] != bus:
            leaders[bus] = leaders[leaders[bus]]
            bus = leaders[bus]
        return bus

    neighbours: defaultdict[str, list[str]] = defaultdict(list)
    for start, end in links:
        if leader(start) != leader(end):
            leaders[leader(end)] = leader(start)
            neighbours[start].append(end)
            neighbours[end].append(start)
    parents: dict[str, str | None] = {}
    for root in sorted(buses, key=lambda bus: bus.kind != "slack"):
        reached = [] if root.id in parents else [root.id]
        parents.setdefault(root.id, None)
        for bus in reached:
            children = [other for other in neighbours[bus] if other not in parents]
            parents |= dict.fromkeys(children, bus)
            reached += children
    return parents


def by_coordinates(buses: Sequence[BusDefinition], parents: dict[str, str | None]) -> dict[str, Point] | None:
    """North is up. A bus with none stands on a neighbour. None if most have none, or all have the same."""
    places = {bus.id: (bus.x, -bus.y) for bus in buses if bus.x is not None and bus.y is not None}
    if 2 * len(places) < len(buses) or len(set(places.values())) < 2:
        return None
    for bus, parent in reversed(parents.items()):
        if parent is not None and bus in places:
            places.setdefault(parent, places[bus])
    for bus, parent in parents.items():
        places.setdefault(bus, places[parent] if parent is not None else next(iter(places.values())))
    return places


def as_tree(parents: dict[str, str | None]) -> dict[str, Point]:
    """Column and row. The longest path from a bus stays in its row, and each other takes the next row with room."""
    heights: defaultdict[str | None, int] = defaultdict(int)
    children: defaultdict[str | None, list[str]] = defaultdict(list)
    for bus, parent in reversed(parents.items()):
        heights[parent] = max(heights[parent], heights[bus] + 1)
        children[parent].append(bus)
    places: dict[str, Point] = {}
    lowest_used: defaultdict[int, int] = defaultdict(lambda: -1)
    # Branches further out are placed first, so that none has to cross another on its way down.
    waiting = [(root, 0) for root in children[None]]
    while waiting:
        first, column = waiting.pop()
        columns = range(column - 1, column + heights[first] + 1)
        row = 1 + max(lowest_used[k] for k in columns)
        lowest_used |= dict.fromkeys(columns, row)
        following = [first]
        while following:
            places[bus := following[0]] = (column, row)
            following = sorted(children[bus], key=lambda child: -heights[child])
            column += 1
            waiting += [(child, column) for child in following[1:]]
    return places
