"""Who gets in: with tokens, and without."""

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.servers import Service
from tests.service.driving import Feeder, metrics, problem

ROLES = ("gateway", "controller", "operator", "administrator")
GATEWAY, CONTROLLER, OPERATOR, ADMINISTRATOR = ({role, "administrator"} for role in ROLES)
TOKENS = {name: f"{name}-5ecre7" for name in (*ROLES, "southerner")}
FEEDER = "/v1/feeders/{feeder_id}"

# Stated here by hand, so that the service's own table is not the judge of itself.
WHO_MAY = {
    ("GET", "/v1/feeders"): OPERATOR,
    ("GET", "/v1/events"): OPERATOR,
    ("POST", f"{FEEDER}/events/{{event}}/acknowledge"): OPERATOR,
    ("GET", f"{FEEDER}/history/elements"): OPERATOR,
    ("GET", FEEDER): set(ROLES),
    ("PUT", FEEDER): ADMINISTRATOR,
    ("DELETE", FEEDER): ADMINISTRATOR,
    ("POST", f"{FEEDER}/recover"): ADMINISTRATOR,
    ("GET", f"{FEEDER}/backup"): ADMINISTRATOR,
    ("PUT", f"{FEEDER}/backup"): ADMINISTRATOR,
    ("POST", f"{FEEDER}/samples"): GATEWAY,
    ("GET", f"{FEEDER}/setpoints"): CONTROLLER | OPERATOR,
    ("GET", f"{FEEDER}/setpoints/log"): OPERATOR,
    ("POST", f"{FEEDER}/setpoints/pause"): OPERATOR,
    ("POST", f"{FEEDER}/setpoints/resume"): OPERATOR,
    **{
        ("GET", f"{FEEDER}/{route}"): OPERATOR
        for route in ("admittance", "topology", "meters", "events", "counters", "history", "state", "model")
    },
}


def bearer(name):
    return {"Authorization": f"Bearer {TOKENS[name]}"}


def handshake(feeder, **options):
    try:
        with connect(feeder.stream_url(), proxy=None, **options) as stream:
            return stream.response.status_code
    except InvalidStatus as refusal:
        return refusal.response.status_code


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    directory = tmp_path_factory.mktemp("guarded")
    grants = [f'name = "{role}"\ntoken = "{TOKENS[role]}"\nrole = "{role}"' for role in ROLES[:3]]
    grants.append(f'name = "south"\ntoken = "{TOKENS["southerner"]}"\nrole = "administrator"\nfeeders = ["south"]')
    (tokens_file := directory / "tokens.toml").write_text("".join(f"[[tokens]]\n{grant}\n" for grant in grants))
    with Service(directory, token=TOKENS["administrator"], tokens_file=tokens_file, log_level="debug") as service:
        yield service
    assert "5ecre7" not in service.log()


@pytest.fixture
def anonymous(guarded):
    with httpx.Client(base_url=guarded.url, trust_env=False, timeout=60) as client:
        yield client


def test_the_table_of_this_test_covers_every_route(anonymous):
    paths = anonymous.get("/openapi.json").json()["paths"]
    assert {(method.upper(), path) for path in paths for method in paths[path] if "/v1" in path} == set(WHO_MAY)


@pytest.mark.parametrize(("method", "path"), WHO_MAY)
def test_every_route_with_every_role(guarded, anonymous, method, path):
    def status(headers):
        Feeder(guarded.http, name="north").declare()
        return anonymous.request(method, path.format(feeder_id="north", event=1), headers=headers).status_code

    refused = {role: found for role in ROLES if (found := status(bearer(role))) in (401, 403)}
    assert refused == dict.fromkeys(set(ROLES) - WHO_MAY[method, path], 403)
    assert status({}) == status({"Authorization": "Bearer wrong"}) == 401
    assert status(bearer("southerner")) == (403 if "{" in path else 200)


def test_the_stream_is_guarded_like_the_rest(guarded):
    north = Feeder(guarded.http, name="north").declare()
    statuses = {name: handshake(north, additional_headers=bearer(name)) for name in TOKENS}
    assert statuses == {name: 101 if name in GATEWAY else 403 for name in TOKENS}
    assert handshake(north) == 401


def test_a_limited_token_sees_only_its_feeders(guarded, anonymous):
    for name in ("north", "south"):
        Feeder(guarded.http, name=name).declare()
    assert [f["id"] for f in anonymous.get("/v1/feeders", headers=bearer("southerner")).json()["feeders"]] == ["south"]
    exposed = anonymous.get("/metrics", headers=bearer("southerner")).text
    assert ('feeder="south"' in exposed, "north" in exposed) == (True, False)


def test_a_token_counts_only_as_a_bearer_header(anonymous):
    token = TOKENS["administrator"]
    reply = anonymous.get("/v1/feeders", params={"token": token, "access_token": token})
    assert (problem(reply, 401), reply.headers["www-authenticate"]) == ("unauthorized", "Bearer")
    for header in (token, f"Basic {token}", f"Bearer {token[:-1]}", f"Bearer {token}x", "Bearer", b"Bearer \xe9"):
        assert anonymous.get("/v1/feeders", headers={"Authorization": header}).status_code == 401


def test_without_a_token_only_health_pages_and_totals_are_open(guarded, anonymous):
    Feeder(guarded.http, name="north").declare()
    assert [anonymous.get(path).status_code for path in ("/healthz", "/readyz", "/", "/docs")] == [200] * 4
    assert set(metrics(anonymous)) == {"ybus_redis_up", "ybus_workers", "ybus_feeders"}
    assert anonymous.get("/metrics", headers=bearer("gateway")).status_code == 403


@pytest.mark.parametrize("host", ["evil.example", "127.0.0.1.evil.example", "localhost.evil.example:80", "[", ""])
def test_a_service_without_tokens_refuses_a_foreign_host(http, host):
    assert problem(http.get("/v1/feeders", headers={"Host": host}), 403) == "foreign_host"


@pytest.mark.parametrize("origin", ["https://evil.example", "null", "http://127.0.0.1:1"])
def test_a_service_without_tokens_refuses_a_foreign_origin(http, feeder, origin):
    assert problem(http.post(f"{feeder.path}/setpoints/pause", headers={"Origin": origin}), 403) == "foreign_origin"
    assert handshake(feeder, origin=origin) == 403
    assert not feeder.summary()["paused"]


@pytest.mark.parametrize("host", ["localhost:8000", "127.0.0.1:8000", "[::1]:8000"])
def test_a_service_without_tokens_answers_its_own_page(http, host):
    assert http.get("/v1/feeders", headers={"Host": host, "Origin": f"http://{host}"}).status_code == 200
