"""`ybus meters`."""

import json

from ybus.remote import LOCAL_URL, Feeder, Fresh, Json, Url, chosen_feeder, service_at


def command(feeder: Feeder = None, url: Url = LOCAL_URL, fresh: Fresh = False, as_json: Json = False) -> None:
    """Show each meter's noise, ratio and angle errors, clock and share of frames, and what is wrong with it."""
    from ybus.display import meters_text

    with service_at(url) as client:
        meters = client.meters(chosen_feeder(client, feeder), fresh=fresh)
    print(json.dumps(meters.document(), indent=2) if as_json else meters_text(meters))
