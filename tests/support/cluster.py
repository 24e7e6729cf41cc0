"""Three real Redis nodes on loopback, joined as a cluster."""

from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from redis import Redis

from tests.support.servers import free_port, wait_for
from wattherd.local.processes import Child
from wattherd.local.programs import find_program
from wattherd.local.servers import wait_for_port
from wattherd.runtime.addresses import LOOPBACK

SLOTS = 16384


class RunningCluster(NamedTuple):
    url: str
    children: list[Child]
    nodes: list[Redis]


@contextmanager
def redis_cluster(folder, *, password=None, tls=None, replicas=False):
    """`tls` is a (certificate with its key, CA) pair of files.

    With `replicas`, node 3 + n follows node n, and a node counts as dead after two seconds.
    """
    ports = [(free_port(), free_port()) for _ in range(6 if replicas else 3)]
    client = {"password": password} | ({"ssl": True, "ssl_ca_certs": str(tls[1])} if tls else {})
    with ExitStack() as exits:
        children, nodes = [], []
        for number, (port, gossip_port) in enumerate(ports):
            home = folder / f"node-{number}"
            home.mkdir(parents=True)
            options = {"bind": LOOPBACK, "port": port, "dir": home, "save": "", "appendonly": "yes"}
            options |= {"cluster-enabled": "yes", "cluster-port": gossip_port}
            options |= {"cluster-announce-ip": LOOPBACK, "requirepass": password or ""}
            if replicas:
                options |= {"cluster-node-timeout": 2000, "cluster-replica-validity-factor": 0}
                options |= {"repl-diskless-sync-delay": 0, "repl-ping-replica-period": 1}
            if tls:
                options |= {"port": 0, "tls-port": port, "tls-cluster": "yes"}
                options |= {"tls-cert-file": tls[0], "tls-key-file": tls[0]}
                options |= {"tls-ca-cert-file": tls[1], "tls-auth-clients": "no"}
            argv = [part for name, value in options.items() for part in (f"--{name}", str(value))]
            children.append(Child("redis", [find_program("redis-server"), *argv], home / "log"))
            exits.callback(children[-1].stop)
            wait_for_port(children[-1], LOOPBACK, port)
            nodes.append(node := exits.enter_context(Redis(LOOPBACK, port, **client)))
            first, last = SLOTS * number // 3, SLOTS * (number + 1) // 3 - 1
            if number < 3:
                node.execute_command("CLUSTER", "ADDSLOTSRANGE", first, last)
            node.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
            for earlier in ports[:number]:
                node.execute_command("CLUSTER", "MEET", LOOPBACK, *earlier)
        wait_for(lambda: all(n.cluster("INFO")["cluster_state"] == "ok" for n in nodes))
        for primary, replica in zip(nodes, nodes[3:], strict=False):
            id = primary.execute_command("CLUSTER", "MYID")
            wait_for(lambda id=id, r=replica: id in r.execute_command("CLUSTER", "NODES"))
            replica.execute_command("CLUSTER", "REPLICATE", id)
        if replicas:
            wait_for(lambda: all(_listed(node) == 6 for node in nodes))
        login = f"default:{password}@" if password else ""
        hosts = ",".join(f"{LOOPBACK}:{port}" for port, _ in ports)
        scheme, query = ("rediss", f"?ssl_ca_certs={tls[1]}") if tls else ("redis", "")
        yield RunningCluster(f"{scheme}+cluster://{login}{hosts}{query}", children, nodes)


def _listed(node):
    return sum(len(slots[2:]) for slots in node.execute_command("CLUSTER", "SLOTS"))
