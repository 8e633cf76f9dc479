"""The kinds of value that a definition is made of."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from service.limits import MAX_NAME_LENGTH

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Label = Annotated[Name | None, Field(description="For people. It is shown beside the id.")]
Phases = Annotated[str, Field(pattern="^[abc]{1,3}$")]
Number = Annotated[float, Field(ge=-1e9, le=1e9)]
Positive = Annotated[float, Field(ge=1e-9, le=1e9)]
Base = Annotated[float, Field(ge=1e-6, le=1e6)]
Spread = Annotated[float, Field(ge=0, le=1)]
TransformerClass = Annotated[float, Field(gt=0, le=10)]
Degrees = Annotated[float, Field(ge=-180, le=180)]
Matrix = Annotated[list[Annotated[list[Number], Field(min_length=1, max_length=3)]], Field(min_length=1, max_length=3)]


class Declared(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, serialize_by_alias=True)
