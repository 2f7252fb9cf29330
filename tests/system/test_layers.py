"""scripts/check-layers catches what is planted in a copy of the sources."""

import shutil
import subprocess

import pytest
from harness import ROOT


@pytest.mark.parametrize("path, line, complaint", [
    ("services/naming/planted.cpp", '#include "overlay/ring.hpp"', None),
    ("services/naming/planted.cpp", '#include "services/messaging/outbox.hpp"', "may not use services/messaging"),
    ("node/client/planted.cpp", '#include "node/server/respond.hpp"', "may not use node/server"),
    ("overlay/planted.hpp", '#include "services/nat/dial_back.hpp"', "may not use services/nat"),
    ("services/store/planted.cpp", "#include <fstream>", "may do no I/O"),
    ("services/planted.cpp", "", "has no place"),
])
def test_a_planted_include_is_caught(tmp_path, path, line, complaint):
    source = shutil.copytree(ROOT / "src", tmp_path / "src")
    (source / path).write_text(line + "\n")
    result = subprocess.run([ROOT / "scripts/check-layers", source], capture_output=True, text=True)
    assert (result.returncode, result.stdout.count("\n")) == ((1, 1) if complaint else (0, 0))
    assert complaint is None or complaint in result.stdout
