"""The thread that keeps one feeder going, whatever befalls it or Redis."""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from service.errors import ServiceError, UnreadableState
from service.feeder.containment import EstimatorRaised
from service.limits import MIB
from service.settings import Settings
from service.store.connection import Connection, KeysDamaged, RedisAway, Session
from service.store.layout import Keys, Lane
from service.store.lease import Lease, LeaseLost, Membership
from service.worker.pacing import Pace
from service.worker.publisher import failure_of
from service.worker.recovery import Recovery, StartAgain
from service.worker.rounds import Rounds
from service.worker.tenure import Tenure

log = logging.getLogger(__name__)

FIRST_PAUSE, LONGEST_PAUSE = 0.005, 0.25
RETRY_FAILED_AFTER = 30.0


@dataclass
class Workshop:
    """What the runners of one worker share."""

    settings: Settings
    lane: Lane
    redis: Connection
    membership: Membership
    pace: Pace
    rounds: Rounds
    closing: bool = False


class Runner(threading.Thread):
    def __init__(self, feeder_id: str, shop: Workshop) -> None:
        super().__init__(name=feeder_id, daemon=True)
        self._feeder_id, self._shop = feeder_id, shop
        self._lease: Lease | None = None
        self._contained = False
        self._recovery: Recovery | None = None
        self.dismissed = False
        self.processor_seconds = 0.0

    @property
    def _wanted(self) -> bool:
        return not (self.dismissed or self._shop.closing)

    def keep_lease(self) -> None:
        """Called from another thread, so that a long refit does not cost the lease."""
        if (lease := self._lease) and lease.wants_renewal:
            with suppress(LeaseLost, KeysDamaged):
                lease.renew()

    def run(self) -> None:
        pause = FIRST_PAUSE
        while self._wanted:
            try:
                with self._shop.redis.session(Keys(self._feeder_id).log) as session:
                    self._hold(session)
            except LeaseLost:
                log.debug("lease lost", extra={"feeder": self._feeder_id})
                pause = FIRST_PAUSE
            except RedisAway:
                pass  # The coordinator reports it, once for all feeders.
            except KeysDamaged as error:
                log.error("feeder's keys are damaged", extra={"feeder": self._feeder_id, "cause": str(error)})
                self._idle(RETRY_FAILED_AFTER)
            finally:
                self._lease = None
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)
        log.info("feeder let go", extra={"feeder": self._feeder_id})

    def _hold(self, session: Session) -> None:
        shop = self._shop
        lease = Lease(shop.redis, session, self._feeder_id, shop.settings.lease_seconds)
        if (checkpoint := lease.acquire(shop.membership, shop.lane)) is None:
            return
        self._lease, tenure = lease, None
        log.info("feeder taken", extra={"feeder": self._feeder_id})
        try:
            backlog_limit = int(shop.settings.max_backlog_mib * MIB)
            self._recovery = (self._recovery or Recovery()) if checkpoint.number("recover") else None
            tenure = Tenure(
                self._feeder_id, lease, checkpoint, shop.pace, backlog_limit, self._recovery, contained=self._contained
            )
            del checkpoint
            while self._wanted:
                shop.rounds.offer(tenure)
                tenure.work()
                self.processor_seconds = time.thread_time()
                self._recovery = tenure.recovery
                if lease.lost:
                    raise LeaseLost
            tenure.finish()
        except (LeaseLost, RedisAway):
            raise
        except StartAgain:
            pass
        except EstimatorRaised:
            # The next tenure replays the log from the checkpoint, and leaves out the samples that are to blame.
            log.exception("estimator raised", extra={"feeder": self._feeder_id})
            self._contained = True
        except Exception as error:
            self._fail(lease, UnreadableState("state_damaged", str(error)) if isinstance(error, KeysDamaged) else error)
        finally:
            if tenure is not None:
                tenure.end()
        lease.release()

    def _fail(self, lease: Lease, error: Exception) -> None:
        """Say so on the feeder, and leave its state and log as they are: a repair or a later release may read them."""
        fields = {"feeder": self._feeder_id, "cause": str(error)}
        log.error("feeder failed", extra=fields, exc_info=not isinstance(error, ServiceError))
        self._recovery = None
        lease.commit({"failure": failure_of(error), "recover": 0})
        self._idle(RETRY_FAILED_AFTER, lease)

    def _idle(self, seconds: float, lease: Lease | None = None) -> None:
        deadline = time.monotonic() + seconds
        while self._wanted and time.monotonic() < deadline:
            time.sleep(LONGEST_PAUSE)
            if lease is not None:
                # Raises as soon as the feeder is reset, restored or to be recovered.
                lease.renew()
