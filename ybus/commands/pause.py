"""`ybus pause`."""

from ybus.remote import LOCAL_URL, Feeder, Url, chosen_feeder, service_at


def command(feeder: Feeder = None, url: Url = LOCAL_URL) -> None:
    """Stop probing a feeder: its DERs return to local control. Learning goes on."""
    with service_at(url) as client:
        client.pause(feeder := chosen_feeder(client, feeder))
    print(f"paused probing on {feeder}")
