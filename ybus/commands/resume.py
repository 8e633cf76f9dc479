"""`ybus resume`."""

from ybus.remote import LOCAL_URL, Feeder, Url, chosen_feeder, service_at


def command(feeder: Feeder = None, url: Url = LOCAL_URL) -> None:
    """Let a feeder's probing go on after a pause."""
    with service_at(url) as client:
        client.resume(feeder := chosen_feeder(client, feeder))
    print(f"resumed probing on {feeder}")
