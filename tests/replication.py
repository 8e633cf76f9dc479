"""Replicated Redis as sites run it, and links between servers that can be made to fail. All is on loopback."""

import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress

import redis

from tests.servers import RedisServer, eventually, free_port

REPLICATING = ("--repl-diskless-sync-delay", 0, "--repl-ping-replica-period", 1)


class Link:
    """A TCP proxy, like a virtual address. New connections go to `target`, and open ones stay where they are."""

    def __init__(self, target):
        self.target, self.port = target, free_port()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._open, self._is_cut, self._doomed = set(), False, []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    far = None if self._is_cut else socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    far = None
                if far is None:
                    near.close()
                    continue
                self._open |= {near, far}
                swallow = threading.Event()
                for ends in ((near, far, True), (far, near, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=(*ends, swallow), daemon=True).start()

    def _carry(self, source, sink, asking, swallow):
        with suppress(OSError):
            while data := source.recv(2**16):
                if asking and self._doomed and self._doomed[0] in data:
                    swallow.set()
                elif not asking and swallow.is_set() and not data.startswith(b"-NOSCRIPT"):
                    self._doomed = self._doomed[1:]
                    break
                sink.sendall(data)
        self._hang_up([source, sink])
        source.close()

    def _hang_up(self, ends):
        for end in ends:
            self._open.discard(end)
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def lose_replies(self, marker, count=1):
        """The next requests that hold `marker` reach the server, and the connection breaks before the answer."""
        self._doomed = [marker] * count

    @property
    def replies_to_lose(self):
        return len(self._doomed)

    @contextmanager
    def cut(self):
        self._is_cut = True
        self._hang_up(list(self._open))
        try:
            yield
        finally:
            self._is_cut = False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._hang_up([self._listener, *self._open])
        self._listener.close()


def replication(server):
    return eventually(lambda: server.client.info("replication"), ignoring=(redis.RedisError,))


def in_step(primary, replica):
    """Wait until the replica follows the primary, and has all that the primary has now."""
    offset = replication(primary)["master_repl_offset"]

    def caught_up():
        ours, theirs = replication(primary), replication(replica)
        linked = theirs.get("master_link_status") == "up" and ours.get("slave0", {}).get("state") == "online"
        return linked and ours["master_replid"] == theirs["master_replid"] and theirs["slave_repl_offset"] >= offset

    eventually(caught_up)


class Pair(ExitStack):
    """A primary and its replica behind one `address`. The replica follows by way of the link `feed`."""

    def __init__(self, directory, binary=None):
        super().__init__()
        self.primary, self.replica = (
            self.enter_context(RedisServer(directory / name, *REPLICATING, binary=binary)) for name in "ab"
        )
        self.address, self.feed = (self.enter_context(Link(self.primary.port)) for _ in range(2))
        self.url = f"redis://127.0.0.1:{self.address.port}"
        self.follow()

    def follow(self):
        self.replica.client.replicaof("127.0.0.1", self.feed.port)
        in_step(self.primary, self.replica)

    def _swap(self):
        self.primary, self.replica = self.replica, self.primary
        self.address.target = self.feed.target = self.primary.port

    def hand_over(self):
        """A planned failover, after which the old primary is a replica that keeps its clients."""
        self.primary.client.execute_command("FAILOVER")
        eventually(lambda: replication(self.replica)["role"] == "master")
        eventually(lambda: replication(self.primary)["master_failover_state"] == "no-failover")
        self._swap()
        self.follow()

    def lose_primary(self):
        """Kill the primary, and promote the replica with whatever it has."""
        self.primary.kill()
        self.replica.client.replicaof("NO", "ONE")
        self._swap()

    def replace_replica(self):
        self.replica.start()
        self.follow()


class Watched(ExitStack):
    """A primary and its replica under a Sentinel that has a password of its own. The URL names a dead one first."""

    def __init__(self, directory, binary=None, down_after_ms=1000):
        super().__init__()
        self.servers = [self.enter_context(RedisServer(directory / n, *REPLICATING, binary=binary)) for n in "ab"]
        self.servers[1].client.replicaof("127.0.0.1", self.servers[0].port)
        in_step(*self.servers)
        port, settings = free_port(), directory / "sentinel.conf"
        settings.write_text(
            f"bind 127.0.0.1\nport {port}\nlogfile sentinel.log\nrequirepass watch\n"
            f"sentinel monitor grid 127.0.0.1 {self.servers[0].port} 1\n"
            f"sentinel down-after-milliseconds grid {down_after_ms}\nsentinel failover-timeout grid 3000\n"
        )
        process = self.enter_context(
            subprocess.Popen([self.servers[0].command[0], settings, "--sentinel"], cwd=directory)
        )
        self.callback(process.kill)
        self.port, self.sentinel = port, redis.Redis("127.0.0.1", port, password="watch", protocol=2)
        self.url = f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{port}/grid?sentinel_password=watch"
        self.settle()

    @property
    def primary(self):
        port = eventually(lambda: self.sentinel.sentinel_master("grid"), ignoring=(redis.RedisError,))["port"]
        return next(server for server in self.servers if server.port == port)

    @property
    def replica(self):
        primary = self.primary
        return next(server for server in self.servers if server is not primary)

    def settle(self):
        """Until Sentinel could fail over."""

        def ready():
            replicas = self.sentinel.sentinel_slaves("grid")
            sound = [(r["flags"], r.get("master-link-status")) for r in replicas] == [("slave", "ok")]
            return sound and self.sentinel.sentinel_master("grid")["flags"] == "master"

        eventually(ready, ignoring=(redis.RedisError,))

    def await_promotion(self, old):
        eventually(lambda: self.primary is not old)


class Shards(ExitStack):
    """A cluster whose shards each have a primary and a replica."""

    def __init__(self, directory, count=3, binary=None, timeout_ms=2000):
        super().__init__()
        nodes = []
        for k in range(2 * count):
            options = ("--cluster-enabled", "yes", "--cluster-port", bus := free_port(), *REPLICATING)
            options += ("--cluster-node-timeout", timeout_ms, "--cluster-replica-validity-factor", 0)
            nodes.append(node := self.enter_context(RedisServer(directory / str(k), *options, binary=binary)))
            node.cluster("SET-CONFIG-EPOCH", k + 1)
            if k < count:
                node.cluster("ADDSLOTSRANGE", 16384 * k // count, 16384 * (k + 1) // count - 1)
            nodes[0].cluster("MEET", "127.0.0.1", node.port, bus)
        self.shards, self.url = list(zip(nodes[:count], nodes[count:], strict=True)), nodes[0].url
        for primary, replica in self.shards:
            name = primary.cluster("MYID")
            eventually(lambda: replica.cluster("REPLICATE", name), ignoring=(redis.ResponseError,))  # noqa: B023
        self.settle()

    def roles(self, shard):
        """Its primary, and then its replica."""
        return sorted(self.shards[shard], key=lambda node: replication(node)["role"])

    def shard_of(self, key):
        return self.shards[0][0].cluster("KEYSLOT", key) * len(self.shards) // 16384

    def settle(self):
        """Until every node knows each shard's two roles, so that any shard could fail over."""
        for shard in range(len(self.shards)):
            eventually(lambda: len({replication(node)["role"] for node in self.shards[shard]}) == 2)  # noqa: B023
            in_step(*self.roles(shard))

        def agreed(node):
            listed = node.cluster("NODES")
            whole = listed.count(b"slave ") == len(self.shards) and b"fail" not in listed
            return whole and b"cluster_state:ok" in node.cluster("INFO")

        eventually(lambda: all(agreed(node) for shard in self.shards for node in shard))
