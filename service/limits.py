"""The sizes past which the service refuses. docs/limits.md lists them for users."""

MIB = 2**20

MAX_FEEDERS = 10_000
MAX_NODES = 500
MAX_LINES = 1_000
MAX_METERS = 1_000
MAX_CHANNELS = 2_000
# A utility's model is kept sparse and reduced to its channels, so past MAX_NODES those are what costs.
MAX_MODEL_NODES = 20_000
MAX_MODEL_LINES = 40_000
MAX_MODEL_CHANNELS = 600
MAX_NAME_LENGTH = 200

MAX_BODY_BYTES = 16 * MIB
MAX_DEFINITION_BYTES = 16 * MIB
MAX_NESTING = 16
# A full body of the shortest possible shares stays below both. They stop bodies such as [{},{},…],
# which take thirty times their size in memory.
MAX_BATCH_SAMPLES = 400_000
MAX_JSON_CONTAINERS = 2_500_000
MAX_DEFINITION_CONTAINERS = 1_000_000

MAX_BACKLOG_BYTES = 64 * MIB

MAX_SECONDS_AHEAD = 60
# Far beyond any mistake of units, and small enough that sums of squares cannot overflow.
MAX_PER_UNIT = 1e9

MAX_WAIT_SECONDS = 3_600
MAX_WAITING_SAMPLES = 16_384
MAX_WAITING_BYTES = 48 * MIB
HORIZON_SECONDS, MAX_HORIZON_SECONDS = 3_600.0, 86_400
MAX_UNFINISHED_BYTES = 4 * MIB
REMEMBERED_SAMPLES = 4_096
