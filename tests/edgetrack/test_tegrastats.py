import json
import os

import pytest

from edgetrack.board import parse_line
from support.cli import run_cli

NANO = (
    "12-01-2026 08:00:01 RAM 3100/7620MB (lfb 2x4MB) SWAP 12/3810MB (cached 1MB) "
    "CPU [40%@1728,7%@729,off,100%@1728] EMC_FREQ 20%@2133 GR3D_FREQ 81%@[918] NVDEC off APE 200 "
    "cpu@48.5C cv0@-256C tj@50.125C VDD_IN 8000mW/7000mW VDD_SOC 2000mW/1900mW"
)


def test_an_orin_nano():
    assert parse_line(NANO) == {
        "ram_mb": 3100,
        "swap_mb": 12,
        "cpu0_percent": 40,
        "cpu1_percent": 7,
        "cpu3_percent": 100,
        "gpu_percent": 81,
        "gpu_mhz": 918,
        "memory_bus_percent": 20,
        "memory_bus_mhz": 2133,
        "cpu_celsius": 48.5,
        "tj_celsius": 50.125,
        "vdd_in_watts": 8,
        "vdd_soc_watts": 2,
        "total_watts": 8,
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("GR3D_FREQ 5%", {"gpu_percent": 5}),
        ("GR3D_FREQ 5%@[1300,1290]", {"gpu_percent": 5, "gpu_mhz": 1300}),
        ("GPU@-3.5C", {"gpu_celsius": -3.5}),
        ("gpu@43.1C/44C", {"gpu_celsius": 43.1}),
        ("VDD_IN 5000mW/4000mW/9000mW", {"vdd_in_watts": 5, "total_watts": 5}),
        ("VDD_GPU_SOC 4000mW/1mW", {"vdd_gpu_soc_watts": 4}),
        ("CPU [171%,28%@9] GR3D_FREQ 571% soc0@495C", {"cpu1_percent": 28}),  # garbled
        ("Error: permission denied", {}),
    ],
)
def test_variants(text, expected):
    assert parse_line(text) == expected


def test_an_agx_adds_its_three_rails():
    line = "VDD_GPU_SOC 4000mW/1mW VDD_CPU_CV 1000mW/1mW VIN_SYS_5V0 3500mW/1mW VDDQ 900mW/1mW"
    assert parse_line(line)["total_watts"] == 8.5


def test_a_line_cut_anywhere_gives_no_wrong_reading():
    whole = parse_line(NANO)
    for end in range(len(NANO)):
        assert parse_line(NANO[:end]).items() <= whole.items()


def test_profile_holds_the_readings(tmp_path):
    script = tmp_path / "tegrastats"
    second = NANO.replace("81%", "41%")
    script.write_text(
        f"#!/bin/sh\necho $$ >{tmp_path}/pid\nprintf '%s\\n\\377\\n%s\\n' '{NANO}' '{second}'\n"
        "exec sleep 600\n"
    )
    script.chmod(0o755)
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = run_cli("--detector", "motion", "--max-frames", 30, "--profile", tmp_path, env=env)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "latency.json").read_text())
    assert report["tegrastats"]["gpu_percent"] == {"mean": 61, "max": 81, "samples": 2}
    assert "power_mode" in report["board"]
    assert "total_watts" in (tmp_path / "latency.html").read_text()
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
