"""Puts the routes together."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import cache

from fastapi import FastAPI

from service.access import Tokens
from service.dashboard import install as install_dashboard
from service.settings import Settings
from service.store.feeders import FeederStore
from service.store.journal import Journal
from service.web import events, feeders, monitoring, problems, recovery, results, samples, setpoints
from service.web.admission import Admission
from service.web.guard import Guard
from service.web.openapi import openapi_document
from service.webhook import Webhook


def create_app(
    settings: Settings, redis_url: str, tokens: Tokens, disk_is_full: Callable[[], bool] | None = None
) -> FastAPI:
    store = FeederStore(settings, redis_url, disk_is_full)
    journal = Journal(store)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        posting = asyncio.create_task(Webhook(settings, store, journal).run()) if settings.webhook_url else None
        yield
        if posting:
            posting.cancel()
            with suppress(asyncio.CancelledError):
                await posting
        await store.close()

    # FastAPI's own documentation pages load from a CDN, which a control room cannot reach.
    app = FastAPI(
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.store, app.state.journal = store, journal
    app.add_middleware(Admission)
    app.add_middleware(Guard, tokens=tokens)
    problems.install(app)
    # Routes are tried in order, and samples come most often.
    refusals = problems.documented(401, 403, 404, 422, 503)
    for module in (samples, setpoints, results, feeders, recovery):
        app.include_router(module.router, prefix="/v1/feeders", responses=refusals)
    app.include_router(events.router, prefix="/v1", responses=refusals)
    app.include_router(monitoring.router)
    install_dashboard(app)
    app.openapi = cache(lambda: openapi_document(app))  # type: ignore[method-assign]
    return app
