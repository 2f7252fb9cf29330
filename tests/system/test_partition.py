"""Real daemons in two network namespaces of the test's own, with no route out."""

import pytest
from harness import Daemon, in_parallel, is_one_ring, wait_for
from lab import Site

CUT = 'table inet cut { chain in { type filter hook input priority 0; iifname "wire" drop; }; }'


@pytest.fixture
def sites(network):
    first = Site(network)
    second = Site(network, first)
    first.ip(f"link add wire type veth peer name wire netns {second.pid}")
    first.take("wire", "198.18.0.1")
    second.take("wire", "198.18.0.2")
    return first, second


def start_at(network, site, name, port, role, via):
    daemon = network.prepare(name, f":{port}", site.enter)
    network.launch(daemon, role, None, *(["--join", via] if via else []))
    daemon.ready()
    return daemon


def test_a_network_cut_in_two_is_one_ring_again_after_healing(network, sites):
    bootstrap = f"{sites[0].host}:7000"
    supers = [start_at(network, sites[i % 2], f"s{i}", 7000 + i, "super", i and bootstrap) for i in range(8)]
    edges = [start_at(network, site, f"e{i}", 0, "edge", bootstrap) for i, site in enumerate(sites)]
    wait_for(lambda: is_one_ring(supers))
    for site in sites:
        site.run("nft", CUT)
    wait_for(lambda: is_one_ring(supers[::2]) and is_one_ring(supers[1::2]), 60)
    for site in sites:
        site.run("nft", "delete table inet cut")
    wait_for(lambda: is_one_ring(supers), 60)
    in_parallel(Daemon.ready, edges)
    for daemon in supers + edges:
        edges[1].output("ping", daemon.name)


def test_peers_that_joined_over_loopback_can_be_dialled_from_another_host(network, sites):
    supers = [start_at(network, sites[0], "founder", 7000, "auto", None),
              start_at(network, sites[0], "neighbour", 7001, "auto", "localhost:7000"),
              start_at(network, sites[1], "remote", 7002, "auto", f"{sites[0].host}:7000")]
    wait_for(lambda: is_one_ring(supers))


def test_a_firewalled_host_becomes_an_edge_peer(network, sites):
    sites[1].run("nft", "table inet wall { chain in { type filter hook input priority 0; tcp dport 7001 drop; }; }")
    start_at(network, sites[0], "open", 7000, "auto", None)
    status = start_at(network, sites[1], "walled", 7001, "auto", f"{sites[0].host}:7000").status()
    assert (status["role"], status["reachable"]) == ("edge", False)
    assert f"could not dial it at {sites[1].host}:7001" in status["role_reason"]
