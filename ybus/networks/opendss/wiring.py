"""OpenDSS's numbered nodes as phases and coils, and each bus's base voltage."""

from collections import Counter, defaultdict
from math import sqrt

from ybus.networks.opendss.survey import Element, Node, Survey

PHASES = {1: "a", 2: "b", 3: "c"}
WOUND = ("transformer", "autotrans")

Coil = tuple[Node, Node]

# A listed base that is further than this from the transformers' ratings belongs to another level.
_SAME_LEVEL = 0.15


class Wiring:
    """`kv` has the base of each bus that the source can reach, were everything closed. `phases` has its phases."""

    def __init__(self, survey: Survey, source: Element) -> None:
        self._users = Counter(node for element in survey.elements for node in set(element.nodes))
        self._stars = {node for element in survey.elements for node in self._floating_stars(element)}
        self.kv = self._bases(survey, source)
        letters: dict[str, set[str]] = defaultdict(set)
        for element in survey.elements:
            for node in element.nodes:
                if node[0] in self.kv and self.is_phase(node):
                    letters[node[0]].add(self.end(node))
        self.phases = {bus: "".join(sorted(phases)) for bus, phases in letters.items()}

    def end(self, node: Node) -> str:
        """A phase, `s` for a floating star point, or `n` for the ground and for any neutral."""
        return "s" if node in self._stars else PHASES.get(node[1], "n")

    def is_phase(self, node: Node) -> bool:
        return self.end(node) in "abc"

    def buses(self, element: Element) -> list[str]:
        """Those at which it has a phase."""
        return list(dict.fromkeys(node[0] for node in element.nodes if self.is_phase(node)))

    def named(self, coils: list[Coil]) -> list[str]:
        return [self.end(start) + self.end(end) for start, end in coils]

    def declared(self, bus: str, coils: list[str]) -> dict[str, list[str]]:
        """The field `coils`, unless they are the default."""
        return {} if coils == [f"{phase}n" for phase in self.phases[bus]] else {"coils": coils}

    def volts(self, bus: str, coil: str) -> float:
        """A coil's nominal voltage."""
        return 1e3 * self.kv[bus] / _line_to_line_over(coil)

    def _floating_stars(self, element: Element) -> list[Node]:
        if element.kind in WOUND:
            floating = [index for index, winding in enumerate(element.windings) if winding.get("rneut", -1) < 0]
            groups = [winding_coils(element, index) for index in floating if element.terminals]
        else:
            groups = [shunt_coils(element)] if element.kind in ("capacitor", "reactor") else []
        meeting = [coils[0][1] for coils in groups if len(coils) > 1 and len({end for _, end in coils}) == 1]
        return [node for node in meeting if node[1] and self._users[node] == 1]

    def _bases(self, survey: Survey, source: Element) -> dict[str, float]:
        """Buses that lines join must share a base, so only a transformer leads to a new one."""
        ending: dict[str, list[Element]] = defaultdict(list)
        for element in survey.elements:
            for bus in self.buses(element) if element.admittance.size else ():
                ending[bus].append(element)
        kv: dict[str, float] = {}
        levels = [(source.nodes[0][0], source_kv(source))]
        for first, rated in levels:
            if first in kv:
                continue
            listed = survey.bases.get(first, 0)
            kv[first] = float(f"{listed if abs(listed / rated - 1) < _SAME_LEVEL else rated:.6g}")
            level = [first]
            for bus in level:
                for element in ending[bus]:
                    if element.kind in WOUND:
                        ratings = self._ratings(element)
                        levels += [(other, rating) for other, rating in ratings.items() if bus in ratings]
                    else:
                        beyond = [other for other in self.buses(element) if other not in kv]
                        kv |= dict.fromkeys(beyond, kv[first])
                        level += beyond
        return kv

    def _ratings(self, transformer: Element) -> dict[str, float]:
        """The base in kV that each winding's rating implies for its bus."""
        ratings: dict[str, float] = {}
        for index, terminal in enumerate(transformer.terminals[:3]):
            coil = self.named(winding_coils(transformer, index))[0]
            ratings.setdefault(terminal[0][0], rated_volts(transformer, index) / 1e3 * _line_to_line_over(coil))
        return ratings


def source_kv(source: Element) -> float:
    """Line to line."""
    return source.number("basekv") * (sqrt(3) if source.phases == 1 else 1)


def _line_to_line_over(coil: str) -> float:
    return 1 if set(coil) <= set("abc") else sqrt(3)


def rated_volts(transformer: Element, winding: int) -> float:
    """Across one coil."""
    in_star = transformer.phases > 1 and transformer.words("conns")[winding] != "delta"
    return 1e3 * transformer.numbers("kvs")[winding] / (sqrt(3) if in_star else 1)


def winding_coils(transformer: Element, winding: int) -> list[Coil]:
    nodes, connections = transformer.terminals[winding], transformer.words("conns")
    if transformer.kind == "autotrans" and connections[winding] != "delta":
        # From outside, its series and common windings are two stars with one neutral.
        return [(node, transformer.terminals[1][-1]) for node in nodes[: transformer.phases]]
    if connections[winding] != "delta":
        return [(node, nodes[transformer.phases]) for node in nodes[: transformer.phases]]
    return _delta(nodes, transformer.phases, _delta_direction(transformer))


def _delta_direction(transformer: Element) -> int:
    """OpenDSS closes a delta whichever way makes the low side lag, or with `leadlag=lead`, lead."""
    first, second = (connection == "delta" for connection in transformer.words("conns")[:2])
    if first == second or transformer.phases == 1:
        return 1
    kv = transformer.numbers("kvs")
    high_is_delta = first if kv[0] >= kv[1] else second
    return 1 if high_is_delta == (transformer.properties["leadlag"] in ("lead", "euro")) else -1


def shunt_coils(element: Element) -> list[Coil]:
    """Of a load, a generator, a capacitor or a reactor."""
    if not element.terminals:
        return []
    nodes = element.terminals[0]
    if element.properties.get("conn") == "delta":
        return _delta(nodes, element.phases, 1)
    if len(element.terminals) > 1:
        return list(zip(nodes, element.terminals[1], strict=True))
    neutral = nodes[element.phases] if len(nodes) > element.phases else (nodes[0][0], 0)
    return [(node, neutral) for node in nodes[: element.phases]]


def _delta(nodes: list[Node], phases: int, direction: int) -> list[Coil]:
    corners = min(len(nodes), phases if phases > 2 else phases + 1)
    return [(nodes[phase], nodes[(phase + direction) % corners]) for phase in range(phases)]
