"""Puts the routes together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI

from service.access import Tokens
from service.dashboard import install as install_dashboard
from service.settings import Settings
from service.store.feeders import FeederStore
from service.web import feeders, monitoring, problems, results, samples, setpoints
from service.web.guard import Guard
from service.web.openapi import openapi_document


def create_app(settings: Settings, redis_url: str, tokens: Tokens) -> FastAPI:
    store = FeederStore(settings, redis_url)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        await store.close()

    # FastAPI's own documentation pages load from a CDN, which a control room cannot reach.
    app = FastAPI(
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.store = store
    app.add_middleware(Guard, tokens=tokens)
    problems.install(app)
    # Routes are tried in order, and samples come most often.
    for module in (samples, setpoints, results, feeders):
        app.include_router(module.router, prefix="/v1/feeders", responses=problems.documented(401, 403, 404, 422, 503))
    app.include_router(monitoring.router)
    install_dashboard(app)
    app.openapi = cache(lambda: openapi_document(app))  # type: ignore[method-assign]
    return app
