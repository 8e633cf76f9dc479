"""Health, readiness and Prometheus metrics. The figures come from Redis, so every replica reports the same."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from fastapi import APIRouter, Request, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from service.errors import ServiceError
from service.store.failures import NotReplicated, RedisAway
from service.store.feeders import View
from service.web.bodies import json_response
from service.web.guard import caller_of, permitted, store_of
from service.web.overview import SUMMARY_FIELDS, summary
from service.web.problems import documented
from service.web.schemas import Health

router = APIRouter(tags=["monitoring"])

EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"
OUTCOMES = ("outliers", "duplicate", "late", "ahead", "empty", "incomplete")


@dataclass(frozen=True)
class _Scrape(Collector):
    """`workers` is None while Redis is away."""

    workers: int | None = None
    feeders: int = 0
    views: Mapping[str, View | ServiceError] | None = None

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("ybus_redis_up", "Whether Redis answers this replica.", self.workers is not None)
        if self.workers is not None:
            yield GaugeMetricFamily("ybus_workers", "Live worker processes of all replicas.", self.workers)
            yield GaugeMetricFamily("ybus_feeders", "Feeders declared.", self.feeders)
        if self.views is not None:
            yield from _of_feeders(self.views)


def _of_feeders(views: Mapping[str, View | ServiceError]) -> list[Metric]:
    def gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"ybus_{name}", meaning, labels=["feeder", *labels])

    def counter(name: str, meaning: str, *labels: str) -> CounterMetricFamily:
        return CounterMetricFamily(f"ybus_{name}", meaning, labels=["feeder", *labels])

    status = gauge("feeder_status", "1 for the status that the feeder has.", "status")
    accepted = counter("accepted", "Samples and shares acknowledged.")
    samples = counter("samples", "Distinct samples taken in.")
    unused = counter("samples_unused", "What did not reach the estimate, by the counter that says why.", "reason")
    events = counter("events", "Events raised.", "kind")
    lag = gauge("lag_seconds", "Age of the oldest acknowledged sample that no worker has taken, at most.")
    solves = SummaryMetricFamily(
        "ybus_solve_seconds",
        "Processor time to absorb, publish, review (the status, while probing) and checkpoint; wall time of setpoints.",
        labels=["feeder", "activity"],
    )
    from_summary = {
        "backlog": gauge("backlog_samples", "Samples and shares that no worker has taken yet."),
        "age": gauge("sample_age_seconds", "Time since samples last arrived."),
        "expected_error": gauge("expected_error", "Expected relative error of the admittance matrix."),
        "problems": gauge("problems", "Problems that the topology lists."),
        "paused": gauge("probing_paused", "Whether an operator has paused probing."),
    }
    for name, view in views.items():
        facts = summary(name, view)
        status.add_metric([name, facts["status"]], 1)
        if isinstance(view, ServiceError):
            continue
        for field, family in from_summary.items():
            if facts[field] is not None:
                family.add_metric([name], facts[field])
        accepted.add_metric([name], view.number("accepted_samples"))
        samples.add_metric([name], facts["samples"])
        lag.add_metric([name], (view.backlog and view.age("waiting_since")) or 0)
        counters, totals = view.result_document(), view.document("totals")
        for reason in OUTCOMES:
            unused.add_metric([name, reason], counters.get(reason, 0))
        for key, total in totals.items():
            what, _, which = key.partition(":")
            if what == "events":
                events.add_metric([name, which], total)
            elif what == "count":
                solves.add_metric([name, which], total, totals[f"microseconds:{which}"] / 1e6)
    return [status, accepted, samples, unused, events, lag, solves, *from_summary.values()]


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", response_model=Health)
async def check_health() -> Response:
    """200 while this process serves."""
    return json_response({"status": "ok"})


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", response_model=Health, responses=documented(503))
async def check_readiness(request: Request) -> Response:
    """200 once Redis answers."""
    # Without replicas Redis still answers reads, which a load balancer must go on sending.
    with suppress(NotReplicated):
        await store_of(request).require_writable()
    return json_response({"status": "ok"})


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}, **documented(401, 403)},
)
async def read_metrics(request: Request) -> Response:
    """Prometheus metrics. Where tokens are configured, the series of each feeder need an operator's.

    Of the service: `ybus_redis_up`, `ybus_workers` and `ybus_feeders`.

    With the label `feeder`: `ybus_feeder_status`, `ybus_accepted_total`, `ybus_samples_total`,
    `ybus_samples_unused_total`, `ybus_backlog_samples`, `ybus_lag_seconds`, `ybus_sample_age_seconds`,
    `ybus_solve_seconds`, `ybus_events_total`, `ybus_expected_error`, `ybus_problems` and `ybus_probing_paused`.
    """
    anonymous = request.scope["caller"] is None and "authorization" not in request.headers
    store = store_of(request) if anonymous else permitted(request, "read")
    try:
        ids, views = await store.ids(), None
        if not anonymous:
            visible = list(filter(caller_of(request).reaches, ids))
            views = await store.views(visible, *SUMMARY_FIELDS, "totals", "waiting_since", result="counters")
        scrape = _Scrape(len(await store.workers()), len(ids), views)
    except RedisAway:
        scrape = _Scrape()
    return Response(await asyncio.to_thread(generate_latest, scrape), media_type=EXPOSITION)
