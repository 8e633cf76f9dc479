"""Getting a stopped feeder going again."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from service.web.bodies import json_response
from service.web.guard import FeederId, ToAdminister, audit
from service.web.parameters import refuse_unknown_parameters
from service.web.problems import documented

router = APIRouter(tags=["feeders"])


class Recovery(BaseModel):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"had_stopped": True, "steps": ["went on past entries that are missing"]}]}
    )

    had_stopped: bool = Field(description="False if the feeder was running, and nothing was done.")
    steps: list[str] = Field(description="What it took, with anything that was left out.")


@router.post("/{feeder_id}/recover", response_model=Recovery, responses=documented(409))
async def recover_feeder(feeder_id: FeederId, request: Request, store: ToAdminister) -> Response:
    """Get a stopped feeder going with what it has learnt: from its spare checkpoint, and past unreadable entries."""
    refuse_unknown_parameters(request)
    outcome = await store.recover(feeder_id)
    audit(request, "recovery asked for")
    return json_response({"had_stopped": outcome is not None, "steps": [], **(outcome or {})})
