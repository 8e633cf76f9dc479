import pytest
from websockets.sync.client import connect

from tests.service.driving import problem


def test_a_misspelt_parameter_is_served_with_a_warning_that_names_the_nearest(http, feeder):
    reply = http.get(f"{feeder.path}/topology?frsh=true")
    assert reply.status_code == 200
    assert reply.headers["Ybus-Warning"] == 'unknown parameter "frsh" (did you mean "fresh"?)'
    assert "Ybus-Warning" not in feeder.get("events", fresh=True, kind="line_opened").headers
    strange = http.get(f"{feeder.path}?%0D%0Aa:%C3%A9%7F=1").headers["Ybus-Warning"]
    assert strange == r'unknown parameter "\r\na:\u00e9\u007f" (this route takes none)'
    with connect(f"{feeder.stream_url()}?voltags=6", proxy=None) as socket:
        assert '"voltages"' in socket.response.headers["Ybus-Warning"]


@pytest.mark.parametrize(("method", "route"), [("DELETE", "?"), ("PUT", "?reset=true&"), ("PUT", "/backup?replace=1&")])
def test_a_request_that_would_destroy_refuses_a_parameter_it_never_offered(http, feeder, method, route):
    empty = feeder.get("backup").content
    feeder.send(3)
    body = {"content": empty} if "backup" in route else {"json": feeder.definition}
    reply = http.request(method, f"{feeder.path}{route}dry_run=true", **body)
    assert problem(reply, 422) == "invalid_parameter"
    assert '"dry_run"' in reply.json()["detail"]
    assert feeder.read("counters")["received"] == 3


def test_health_answers_head(http):
    assert [http.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
