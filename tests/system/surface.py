"""Lists all that programs may rely on, one fact a line."""

import dataclasses
import http.client
import importlib
import inspect
import json
import os
import re
import subprocess
import sys
import tomllib

from harness import BIN, ROOT, run, wait_for

JSON_COMMANDS = ["keygen", "status", "peers", "ring", "survey", "resolve s0", "ping s0", "trace s0", "kv put k v",
                 "kv get k", "kv del k", "queue push q x", "queue stat q", "queue pop q", "send s0 x",
                 "pub t x", "kv put k x", "kv ls", "kv get absent --default x", "store status", "queue push p x",
                 "queue ls", "queue peek p", "queue peek failing.dead", "queue retry p", "queue purge p",
                 "request s0 x", "request --topic asked x"]
ADMIN_COMMANDS = ["members init", "invite newcomer", "members", "revoke newcomer"]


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
    hub.listen("--", "cat", command="reply")
    hub.listen("--topic", "asked", "--", "cat", command="reply")
    for queue, program in [("failing", "false"), ("working", "cat")]:
        hub.listen("work", queue, "--", program, command="queue")
        facts += paths_in(json.loads(edge.ctl("--json", "map", queue, "--tries", 1, stdin=b"x\n").stdout), "json map:")
    edge.output("queue", "push", "failing", "x", "--tries", 1)
    wait_for(lambda: edge.json("queue", "stat", "failing")[0]["dead"])
    for command in JSON_COMMANDS:
        facts += paths_in(edge.json(*command.split())[0], f"json {command}:")
    imported = edge.output("--json", "store", "import", stdin=edge.output("store", "export"))
    facts += paths_in(json.loads(imported), "json store import:")
    address = f"{network.subnet}.200:7481"
    network.start("watched", "super", hub, "--http", address).ready()
    for command, listener in listeners.items():
        facts += paths_in(json.loads(listener.stdout.readline()), f"json {command}:")
    facts += of_routes(address) + of_environments(hub, edge) + of_simulator()
    asked = hub.listen("asked.twice", "--json", command="sub")
    edge.ctl("request", "--topic", "asked.twice", "x", "--header", "k=v", "--timeout", "1s")
    facts += paths_in(json.loads(asked.stdout.readline()), "json sub:")
    for command in ADMIN_COMMANDS:
        facts += paths_in(hub.json(*command.split())[0], f"json {command}:")
    return facts


def of_environments(hub, edge):
    """What the commands of a worker and of a replier are told."""
    hub.listen("work", "env", "--", "env", command="queue")
    hub.listen("--topic", "env", "--", "env", command="reply")
    outputs = {"worker": edge.output("map", "env", stdin=b"x\n"),
               "reply": edge.output("request", "--topic", "env", "x")}
    return [f"environment {kind} {name}" for kind, text in outputs.items()
            for name in re.findall(r"^(CHORD_\w+)=", text.decode(), re.M) if name not in os.environ]


def of_simulator():
    result = run("chord-sim", ROOT / "config/scenarios/churn.toml", "--peers", 5, "--set", "phase.churn.duration=1s",
                 "--json")
    return paths_in(json.loads(result.stdout), "json chord-sim:")


def of_routes(address):
    def get(path):
        connection = http.client.HTTPConnection(address, timeout=30)
        connection.request("GET", path)
        return connection.getresponse().read().decode()

    # What is inside these fields is as chordctl prints it.
    facts = [f"json {path}: {field}" for path in ("/api/dashboard", "/api/trace?name=s0")
             for field in json.loads(get(path))]
    return facts + re.findall(r"^# (TYPE .*)", get("/metrics"), re.M)


def of_callable(name, function):
    parameters = enumerate(inspect.signature(function).parameters.values())
    return [f"python {name} {'keyword' if each.kind is each.KEYWORD_ONLY else place} {each.name}"
            for place, each in parameters]


def of_python_name(name, value):
    facts = [f"python {name}"]
    if inspect.isroutine(value) and value.__module__.startswith("chordd"):
        return facts + of_callable(name, value)
    if not inspect.isclass(value):
        return facts
    facts += [f"python {name} is a {base.__name__}" for base in value.__mro__[1:] if issubclass(base, Exception)]
    if dataclasses.is_dataclass(value) and value.__name__ != "Destination":
        facts += [f"python {name}.{each.name}" for each in dataclasses.fields(value) if each.name != "token"]
    own = {key for base in value.__mro__ if base.__module__.startswith("chordd") for key, member in vars(base).items()
           if inspect.isfunction(member) or isinstance(member, (property, classmethod))}
    return facts + [fact for key in own if key[0] != "_"
                    for fact in of_python_name(f"{name}.{key}", getattr(value, key))]


def of_python():
    sys.path.insert(0, str(ROOT / "python"))
    package = importlib.import_module("chordd")
    return [fact for module in (package, package.aio) for name in module.__all__
            for fact in of_python_name(f"{module.__name__}.{name}", getattr(module, name))]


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
