"""chord-sim from the command line. scripts/scenarios runs the scenarios at full size."""

import json
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BIN, ROOT, SANITIZED, assert_one_line, run

SCENARIOS = ROOT / "config/scenarios"


def simulate(scenario, *arguments):
    result = run("chord-sim", SCENARIOS / f"{scenario}.toml", "--json", *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout)


def test_a_fixed_set_of_chaos_seeds_passes_and_each_replays():
    # The sanitizers' build takes about fifteen times as long.
    seeds = range(1, 11 if SANITIZED else 101)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda seed: simulate("chaos", "--seed", seed), seeds))
    assert len({result["digest"] for result in results if result["peers"] > 1}) > 0.9 * len(seeds)
    for result in results[:5]:
        assert simulate("chaos", "--seed", result["seed"]) == result


def test_calm_does_not_begin_while_a_range_without_its_majority_is_between_two_owners():
    assert simulate("chaos", "--seed", 3608)["violations"] == []


def test_calm_does_not_begin_while_peers_that_are_to_restart_are_still_shutting_down():
    assert simulate("chaos", "--seed", 647)["violations"] == []


def test_a_holder_whose_reports_keep_prompting_surveys_does_not_hold_a_shutdown_up():
    assert simulate("chaos", "--seed", 422)["violations"] == []


def test_a_leaver_is_not_blamed_for_a_range_that_already_waits_for_the_set_that_it_has_accepted():
    assert simulate("chaos", "--seed", 1632)["violations"] == []


def test_a_lone_host_that_was_told_that_it_cannot_be_dialled_rebuilds_the_ring_once_another_dials_it():
    assert simulate("chaos", "--seed", 3806)["violations"] == []


def test_peers_that_shut_down_hand_over_to_one_that_was_stepping_down():
    assert simulate("chaos", "--seed", 9198)["violations"] == []


@pytest.mark.parametrize("scenario, shorter", [
    ("path-length", []),
    ("mass-failure", []),
    ("churn", ["--set", "phase.churn.duration=100s"]),
    ("crash-recover", ["--set", "phase.faults.duration=100s", "--set", "phase.faults.lookups=5/s"]),
    ("partition", ["--set", "phase.cut.duration=10m"]),
])
def test_each_scenario_works_at_a_small_size(scenario, shorter):
    result = simulate(scenario, "--peers", 128, *shorter)
    assert result["converged"] and result["lookups"] > 400
    assert result["lookups_failed"] <= (3 if scenario == "crash-recover" else 0)
    assert result["mean_hops"] < 3
    assert (result["connectivity_min"], result["stretch"]) == (1 if scenario == "partition" else None, None)
    assert result["lost_with_disks"] is None


def test_a_small_network_organises_itself_by_latency():
    results = [simulate("proximity", "--peers", 120, "--seed", seed, "--set", "phase.calm.duration=10m")
               for seed in range(1, 6)]
    # At this size single seeds range from 1.3 to 1.5. The target of 1.3 is for the full scenario.
    assert sum(result["stretch"] for result in results) / len(results) <= 1.4
    for result in results:
        assert result["stretch"] < result["first_message_stretch"]
        assert result["coordinate_error_median"] <= 0.09
        assert 4 <= result["super_peers"] <= 30


def test_bad_links_and_churn_cost_few_messages():
    assert simulate("planetlab", "--set", "phase.hour.duration=10m")["connectivity_mean"] >= 0.995
    assert simulate("heavy-churn", "--peers", 100)["connectivity_mean"] >= 0.98


def test_a_run_that_does_not_converge_exits_1_with_the_command_that_replays_it():
    failed = run("chord-sim", SCENARIOS / "mass-failure.toml", "--peers", 40, "--seed", 9, "--json",
                 "--set", "phase.failure.duration=1 ms")
    assert_one_line(failed, 1, "--seed 9")
    assert json.loads(failed.stdout)["converged"] is False
    command = shlex.split(failed.stderr.decode().split("replay it with: ")[1])
    assert subprocess.run([*command, "--json"], capture_output=True).stdout == failed.stdout


def test_id_width_hash_and_matrix_change_the_run(tmp_path):
    matrix = tmp_path / "far.tsv"
    matrix.write_bytes("\r\n".join("\t".join("0" if i == j else "800" for j in range(16)) for i in range(16))
                       .encode("utf-16"))
    small = ["--peers", 16, "--set", "phase.lookups.duration=10s"]
    plain = simulate("path-length", *small)
    assert simulate("path-length", *small, "--set", "world.hash=md5")["most_keys"] != plain["most_keys"]
    assert simulate("path-length", *small, "--set", "world.id_bits=4")["most_keys"] < 140 < plain["most_keys"]
    assert simulate("path-length", *small, "--rtt-matrix", matrix)["mean_lookup_ms"] > 5 * plain["mean_lookup_ms"]
    crowded = run("chord-sim", SCENARIOS / "path-length.toml", "--peers", 17, "--set", "world.id_bits=4")
    assert_one_line(crowded, 2, "world.id_bits")


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    simulate("chaos", "--peers", 20, "--set", "description=<script>x</script>",
             "--report", tmp_path / "r.html", "--topology", tmp_path / "t.net")
    page = (tmp_path / "r.html").read_text()
    assert page.count("<svg") == 13
    assert not any(word in page for word in ("<script", "src=", "href=", "url(", "nan"))
    assert (tmp_path / "t.net").read_text().startswith("*Vertices")


def test_a_bad_file_gets_its_line(tmp_path):
    bad = tmp_path / "bad"
    bad.write_text("peers = 2\n\nsed = 1\n")
    assert_one_line(run("chord-sim", bad), 2, f"{bad}:3:", "'seed'")
    bad.write_text("0 1\n1 x\n")
    assert_one_line(run("chord-sim", SCENARIOS / "chaos.toml", "--rtt-matrix", bad), 2, f"{bad}:2:", "'x'")
    assert_one_line(run("chord-sim", tmp_path / "missing"), 2, "No such file")
    assert_one_line(run("chord-sim", SCENARIOS / "chaos.toml", "--report", "/nonexistent/r"), 2, "cannot write")


def test_a_key_of_countless_parts_is_an_error(tmp_path):
    (file := tmp_path / "deep.toml").write_text("# a.b.c.d.e.f.g.h.i.j\n" + "a." * 200_000 + "b = 1\n")
    assert_one_line(run("chord-sim", file), 2, f"{file}:2:", "dots")
    assert_one_line(run("chordd", "--config", file, "--check-config"), 2, f"{file}:2:", "dots")


def test_a_matrix_without_line_breaks_is_an_error(tmp_path):
    (matrix := tmp_path / "flat.tsv").write_text("1 " * 20_000_000)
    cap = [] if SANITIZED else ["prlimit", "--as=500000000"]
    command = [*cap, BIN / "chord-sim", SCENARIOS / "chaos.toml", "--rtt-matrix", matrix]
    assert_one_line(subprocess.run(command, capture_output=True, timeout=300), 2, str(matrix))
