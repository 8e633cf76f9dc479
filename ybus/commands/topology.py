"""`ybus topology`."""

import json

from ybus.remote import LOCAL_URL, Feeder, Fresh, Json, Url, chosen_feeder, service_at


def command(feeder: Feeder = None, url: Url = LOCAL_URL, fresh: Fresh = False, as_json: Json = False) -> None:
    """Show which lines are closed, with their impedances and how well these are known."""
    from ybus.display import lines_table, verdict

    with service_at(url) as client:
        topology = client.topology(chosen_feeder(client, feeder), fresh=fresh)
    print(json.dumps(topology.document(), indent=2) if as_json else f"{verdict(topology)}\n\n{lines_table(topology)}")
