"""What ties a definition to the OpenDSS model that it was read from."""

from typing import Annotated

from pydantic import Field

from service.feeder.fields import Declared, Name, Positive


class OpenDssOrigin(Declared):
    """With it, the OpenDSS export is a file of edits to that model. It lists only what departs from the usual."""

    master: Name = Field(description="The name of the master file.")
    conductors: dict[Name, Annotated[str, Field(pattern="^[abcn]{1,64}$")]] | None = Field(
        default=None, description="A line's phases in the model's order, with `n` for a neutral. Usually alphabetical."
    )
    taps: dict[Name, Positive] | None = Field(default=None, description="A winding's tap at position 0. Usually 1.")
    steps: dict[Name, Annotated[list[int], Field(max_length=32)]] | None = Field(
        default=None, description="Which of the model's steps each of a capacitor's is, from 0. Usually in order."
    )
