"""The HTTP port of real daemons, and its dashboard in headless Chromium."""

import http.client
import json
import os
import shutil
import signal
import socket
import subprocess

import pytest
from harness import Daemon, assert_one_line, in_parallel, run, wait_for
from selenium import webdriver
from selenium.webdriver.chrome.service import Service

MARKUP = "<b>x</b>"


def start(network, name, role, via=None, *arguments):
    daemon = network.prepare(name)
    daemon.http = daemon.address.replace("7471", "7481")
    return network.launch(daemon, role, via, "--http", daemon.http, *arguments)


def get(daemon, path, method="GET", **headers):
    connection = http.client.HTTPConnection(daemon.http, timeout=30)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


@pytest.fixture
def hub(network):
    made = start(network, "hub", "super", None, "--set", "http_hosts=hub.example.org")
    made.ready()
    in_parallel(Daemon.ready, [network.start(MARKUP, "super", made), network.start('"><i>edge', "edge", made)])
    return made


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
                 "--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
                 f"--user-data-dir={tmp_path}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(flag)
    with webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options) as driver:
        yield driver


def test_the_metrics_are_clean_and_name_no_peer(hub):
    status, text = get(hub, "/metrics")
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (status, checked.returncode, checked.stderr) == (200, 0, "")
    assert "chordd_super_peers 2\n" in text and MARKUP not in text and "hub" not in text


def test_the_json_has_every_peer_and_traces(hub):
    data = json.loads(get(hub, "/api/dashboard")[1])
    assert {each["name"]: each["role"] for each in data["members"]} == {
        "hub": "super", MARKUP: "super", '"><i>edge': "edge"}
    assert data["status"]["name"] == "hub" and data["events"][0]["event"] == "joined"
    assert json.loads(get(hub, "/api/trace?name=%3Cb%3Ex%3C/b%3E")[1])["hops"][-1]["name"] == MARKUP
    assert get(hub, "/api/trace?name=nobody")[0] == 404


def test_it_is_read_only_and_refuses_a_foreign_host(hub):
    for host in ["evil.example", "localhost.evil.example", "127.0.0.1.evil.example:7481", ""]:
        assert get(hub, "/api/dashboard", Host=host)[0] == 403
    for host in ["localhost:9", "[::1]:7481", "HUB.example.org"]:
        assert get(hub, "/healthz", Host=host) == (200, "ok\n")
    assert get(hub, "/", "HEAD") == (200, "")
    assert [get(hub, "/", "POST")[0], get(hub, "/../x")[0], get(hub, "/trace?key=%zz")[0],
            get(hub, "/", Cookie="x" * 40_000)[0]] == [405, 404, 400, 431]


def test_idle_connections_keep_nobody_out(hub):
    host, port = hub.http.split(":")
    idle = [socket.create_connection((host, port)) for _ in range(300)]
    assert get(hub, "/healthz")[0] == 200
    for each in idle:
        each.close()


def test_health_follows_membership_and_a_bare_port_is_on_loopback(network, hub):
    hub.output("leave")
    assert get(hub, "/healthz")[0] == 503 and "Not connected" in get(hub, "/")[1]
    assert b'http = "127.0.0.1:8080"' in run("chordd", "--http", 8080, "--print-config").stdout
    assert_one_line(run("chordd", "--http", hub.http, "--state-dir", network.directory / "x"), 1, "--http", "in use")


def test_the_dashboard_is_live_shows_names_as_text_and_fits_a_phone(network, hub, browser):
    def text_of(selector):
        return browser.execute_script("return document.querySelector(arguments[0]).textContent", selector)

    browser.get(f"http://{hub.http}/")
    assert MARKUP in text_of("#ring") and MARKUP in text_of("#links")
    browser.find_element("tag name", "input").send_keys(MARKUP + "\n")
    wait_for(lambda: f"It ends at {MARKUP}." in text_of("#trace"))
    network.start("latecomer-" + "x" * 50, "edge", hub)
    wait_for(lambda: "latecomer" in text_of("#members") and "round trip" in text_of("#map"))
    wait_for(lambda: "Sent" in text_of("#traffic"))
    assert browser.execute_script("return document.querySelectorAll('i, :not(.key) > b').length") == 0
    assert browser.get_log("browser") == []
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
    assert all(each.startswith(f"http://{hub.http}/") for each in loaded)

    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride",
                            {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False})
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    hub.stop(signal.SIGKILL)
    wait_for(browser.find_element("id", "stale").is_displayed)
