"""Lists all that programs may rely on, one fact a line."""

import http.client
import importlib
import json
import re
import subprocess
import sys
import tomllib

from harness import BIN, ROOT, run

JSON_COMMANDS = ["keygen", "status", "peers", "ring", "survey", "resolve s0", "ping s0", "trace s0", "kv put k v",
                 "kv get k", "kv del k", "queue push q x", "queue stat q", "queue pop q", "send s0 x",
                 "pub t x"]


def load_protos(folder):
    """The modules of proto/, by the stem of each file."""
    files = sorted((ROOT / "proto").glob("*.proto"))
    subprocess.run(["protoc", "-I", ROOT, f"--python_out={folder}", *files], check=True)
    sys.path.insert(0, str(folder))
    return {file.stem: importlib.import_module(f"proto.{file.stem}_pb2") for file in files}


def of_enums(enums):
    return [f"proto {each.full_name} {value.name} = {value.number}" for each in enums for value in each.values]


def of_message(message):
    facts = of_enums(message.enum_types)
    for field in message.fields:
        named = field.message_type or field.enum_type
        kind = named.full_name if named else f"type {field.type}"
        facts.append(f"proto {field.full_name} = {field.number}, label {field.label}, {kind}")
    return facts + [fact for inner in message.nested_types for fact in of_message(inner)]


def of_protos(modules):
    files = [module.DESCRIPTOR for module in modules.values()]
    return [fact for file in files for fact in of_enums(file.enum_types_by_name.values())] + [
        fact for file in files for message in file.message_types_by_name.values() for fact in of_message(message)]


def of_command(*words):
    text = run(*words, "--help").stdout.decode()
    facts = [f"flag {' '.join(words)} {flag}" for flag in re.findall(r"^  (?:-\w,)?(--[a-z-]+)", text, re.M)]
    commands = re.findall(r"^  ([a-z]+) ", text.partition("Subcommands:\n")[2].partition("\n\n")[0], re.M)
    return facts + [fact for command in commands for fact in of_command(*words, command)]


def paths_in(value, prefix):
    if isinstance(value, dict):
        return [path for key, inner in value.items() for path in paths_in(inner, f"{prefix} {key}")]
    return paths_in(value[0], prefix) if isinstance(value, list) and value else [prefix]


def of_programs(network):
    facts = [fact for program in ("chordd", "chordctl", "chord-chat", "chord-sim") for fact in of_command(program)]
    facts += paths_in(tomllib.loads(run("chordd", "--print-config").stdout.decode()), "setting")
    (hub,), (edge,) = network.grow(1, 1)
    listeners = {command: hub.listen(*words, "--json", command=command)
                 for command, *words in (["recv"], ["sub", "t"], ["events"])}
    for command in JSON_COMMANDS:
        facts += paths_in(edge.json(*command.split())[0], f"json {command}:")
    address = f"{network.subnet}.200:7481"
    network.start("watched", "super", hub, "--http", address).ready()
    for command, listener in listeners.items():
        facts += paths_in(json.loads(listener.stdout.readline()), f"json {command}:")
    connection = http.client.HTTPConnection(address, timeout=30)
    connection.request("GET", "/metrics")
    return facts + re.findall(r"^# (TYPE .*)", connection.getresponse().read().decode(), re.M)


def of_headers():
    """With their places, on which braced initialisers and stored numbers depend."""
    text = re.sub(r" *//.*", "", "".join(path.read_text() for path in (ROOT / "include/chord").iterdir()))
    facts = [f"enumerator {name} {place} {value}"
             for name, body in re.findall(r"enum class (\w+) \{(.*?)\}", text, re.S)
             for place, value in enumerate(re.findall(r"\w+", body))]
    for name, body in re.findall(r"^struct (?:\S+ )?(\w+) \{(.*?)^\};", text, re.S | re.M):
        fields = re.findall(r"^  (?!enum )(\w[^=;{\n]*[\w>] \w+)(?: = .*|\{\})?;$", body, re.M)
        facts += [f"field {name} {place} {field}" for place, field in enumerate(fields)]
    return facts


def of_library():
    symbols = subprocess.run(["nm", "-DC", "--defined-only", BIN.parent / "lib/libchord.so"], check=True, text=True,
                             capture_output=True).stdout
    symbols = re.sub(r"std::__cxx11::basic_string<char, [^>]*>[^>]*> >", "string", symbols)
    return [f"call {name}" for name in re.findall(r" T (chord::.*)", symbols) if "State" not in name]
