"""The child process."""

import sys
from dataclasses import asdict
from pathlib import Path

from ybus.networks.opendss.child import reply
from ybus.networks.opendss.translation import import_feeder
from ybus.refusal import Refusal

try:
    reply(asdict(import_feeder(Path(sys.argv[1]))))
except Refusal as refusal:
    reply({"refusal": str(refusal)})
