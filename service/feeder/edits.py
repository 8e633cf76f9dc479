"""What a new definition keeps of the old one, for the reply to a PUT."""

from collections.abc import Iterable

from estimator.network import Network
from estimator.network.correspondence import Correspondence
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Reply


def changes(old: FeederDefinition, new: FeederDefinition) -> Reply:
    """Equipment is listed among the lines. What has kept its id but not its place is both removed and added."""
    was, now = old.estimated[0], new.estimated[0]
    same = Correspondence(was, now)
    return {
        "buses": _fates(was.bus_index, now.bus_index, same.buses),
        "lines": _fates(was.elements, now.elements, same.lines | same.equipment),
        "meters": _fates(_meters(was), _meters(now), same.meters),
    }


def _meters(network: Network) -> Iterable[str]:
    return dict.fromkeys(channel.meter.id for channel in network.channels if channel.metered)


def _fates(old: Iterable[str], new: Iterable[str], same: dict[str, str]) -> Reply:
    kept = set(same.values())
    return {
        "kept": [name for name in new if name in kept],
        "renamed": {was: now for was, now in same.items() if was != now},
        "added": [name for name in new if name not in kept],
        "removed": [name for name in old if name not in same],
    }
