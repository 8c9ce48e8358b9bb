import csv
import json
import subprocess
import sys
import warnings

import numpy as np
import pytest

import jaxnumerov
from jaxnumerov import _cli
from jaxnumerov._cli import output

from .support import CASES, ROOT, close, python


@pytest.fixture
def run(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxnumerov", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            _cli.main()
        return stop.value.code or capsys.readouterr().out

    return run


def column(text, name):
    return [float(row[name]) for row in csv.DictReader(text.splitlines())]


def test_resonances_as_a_process(tmp_path):
    process = python("-m", "jaxnumerov", "resonances", "--plot", tmp_path / "roots.png")
    rows = [line.split() for line in process.stdout.splitlines()[1:]]
    close([float(row[0]) for row in rows], CASES["woods-saxon-resonances"]["energy"], rtol=1e-9)
    assert (tmp_path / "roots.png").read_bytes().startswith(b"\x89PNG")


def test_phase_shifts(run, tmp_path):
    options = "--potential -g*exp(-r)/r --param g=3 --r-max 30 --energy 0.1,2,40 --format json"
    rows = json.loads(run("phase-shifts", *options.split(), "--plot", tmp_path / "delta.svg"))
    close([row["delta"] for row in rows], CASES["yukawa"]["delta_l0"], atol=1e-9)


def test_elastic(run, tmp_path):
    case, path = CASES["proton-on-lead"], tmp_path / "out.csv"
    potential = (
        "woods_saxon_volume(-52-2.5j, 7.228, 0.66) + woods_saxon_surface(-8j, 7.465, 0.58)"
        " + charged_sphere(118.077089, 7.228)"
    )
    options = [
        "--kinetic",
        "20.849572",
        "--r-max",
        "20",
        "--energy",
        "30",
        "--angles",
        "10:170:9",
        "--format",
        "csv",
    ]
    run(
        "elastic",
        "--potential",
        potential,
        "--spin-orbit",
        case["spin_orbit"],
        *options,
        "--output",
        path,
        "--plot",
        tmp_path / "a.pdf",
    )
    close(column(path.read_text(), "differential"), case["differential"], rtol=1e-8)


def test_levels_from_a_table(run, tmp_path):
    r, path = np.append(np.linspace(0.8, 4, 81), np.linspace(4.2, 12, 30)), tmp_path / "morse.csv"
    np.savetxt(path, np.c_[r, 900 * np.expm1(1.5 * (2 - r)) ** 2], delimiter=",")
    options = ["--mass", "2", "--length", "angstrom", "--energy-unit", "cm-1", "--format", "csv"]
    text = run("levels", "--table", path, *options, "--plot", tmp_path / "levels.png")
    unit = 16.857629 / 2 * 1.5**2
    close(
        column(text, "energy"),
        900 - unit * (np.sqrt(900 / unit) - np.arange(7) - 0.5) ** 2,
        atol=1e-4,
    )


def test_levels_of_hydrogen(run):
    text = run(
        *[
            "levels",
            "--potential",
            "point-charge",
            "--param",
            "strength=-2",
            "--count",
            "2",
            "--l",
            "1",
            "--format",
            "csv",
        ]
    )
    close(column(text, "r_mean"), [5, 12.5], rtol=1e-9)
    close(column(text, "rotational_constant"), [1 / 12, 1 / 40.5], rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("levels --table missing.dat --kinetic 1", "No such file"),
        ("levels --mass 1", "--length"),
        ("levels --mass 1 --length inch --energy-unit eV", "angstrom"),
        ("levels --potential morse", "depth, r_e, alpha"),
        ("resonances --potential woods", "woods-saxon"),
        ("resonances --potential r.real", "not allowed"),
        ("resonances --output no/such/folder", "existing folder"),
        ("phase-shifts --energy 1:2", "first:last:count"),
        ("phase-shifts --energy -1", "not positive"),
        ("elastic --angles 200", "180"),
        ("elastic --projectile n --target 208Pb", "--lab-energy"),
        ("elastic --projectile n --target Pb --lab-energy 5", "names no nucleus"),
        ("elastic --projectile n --target 208Pb --lab-energy 5 --energy 5", "--energy does not"),
        ("elastic --projectile n --target 208Pb --lab-energy 5 --param V=1", "v1_0"),
    ],
)
def test_mistakes(run, arguments, words):
    message = run(*arguments.split())
    assert message.startswith("Error: ") and words in message


def test_interrupted_run_leaves_the_old_file(run, tmp_path, monkeypatch):
    def interrupted(*_):
        yield "energy"
        raise KeyboardInterrupt

    monkeypatch.setattr(output, "_lines", interrupted)
    (path := tmp_path / "out.csv").write_text("old")
    assert run("phase-shifts", "--energy", 1, "--output", path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.slow
def test_output_to_an_open_file_appends(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as file:
        command = [
            sys.executable,
            "-m",
            "jaxnumerov",
            "levels",
            "--count",
            "1",
            "--output",
            "/dev/stdout",
        ]
        subprocess.run(command, stdout=file, check=True, cwd=ROOT)
    assert log.read_text().startswith("earlier\n") and "-49.457788" in log.read_text()


def test_output_keeps_modes_and_links(run, tmp_path):
    private, linked, other, soft = (
        tmp_path / name for name in ("private", "linked", "other", "soft")
    )
    private.touch(0o600)
    linked.touch()
    other.hardlink_to(linked)
    soft.symlink_to("absent")
    for path in (private, linked, soft):
        run("phase-shifts", "--energy", 25, "--method", "cpm", "--output", path)
    assert private.stat().st_mode & 0o777 == 0o600 and soft.is_symlink()
    assert all("22.216525" in path.read_text() for path in (private, other, tmp_path / "absent"))


@pytest.mark.parametrize("command", ["resonances", "phase-shifts", "levels", "elastic"])
def test_the_methods_agree(run, command):
    name = {"phase-shifts": "delta", "elastic": "differential"}.get(command, "energy")
    pl4, cpm = (
        column(run(command, "--method", m, "--format", "csv"), name) for m in ("pl4", "cpm")
    )
    close(cpm, pl4, rtol=1e-8)


def test_version(run):
    assert run("--version") == f"jaxnumerov {jaxnumerov.__version__}\n"


@pytest.mark.slow
def test_levels_of_a_coulomb_formula_for_several_l(run):
    text = run(
        *[
            "levels",
            "--potential",
            "-1/r",
            "--kinetic",
            "0.5",
            "--count",
            "20",
            "--l",
            "0:1,4",
            "--format",
            "csv",
        ]
    )
    n, l = np.array(column(text, "n")), np.array(column(text, "l"))
    assert l.tolist() == [0] * 20 + [1] * 20 + [4] * 20
    close(column(text, "energy"), -0.5 / (n + l + 1) ** 2, rtol=1e-9)
    close(column(text, "r_mean"), (3 * (n + l + 1) ** 2 - l * (l + 1)) / 2, rtol=1e-9)


def test_a_coarse_smooth_table(run, tmp_path):
    r, path, unit = 0.8 + 0.15 * np.arange(40), tmp_path / "morse.dat", 16.857629 * 1.8**2
    np.savetxt(path, np.c_[r, 30000 * np.expm1(1.8 * (1.3 - r)) ** 2])
    options = "--mass 1 --length angstrom --energy-unit cm-1 --count 12 --format csv"
    text = run("levels", "--table", path, *options.split())
    exact = 30000 - unit * (np.sqrt(30000 / unit) - np.arange(12) - 0.5) ** 2
    error = abs(column(text, "energy") - exact)
    assert (error <= column(text, "interpolation_error")).all() and error.max() < 0.1


def test_a_potential_without_a_limit_ends_at_15(run, monkeypatch):
    options = ["phase-shifts", "--potential", "sin(r)/r", "--energy", "1", "--format", "csv"]
    assert "cannot be followed" in run(*options, "--r-max", "inf")
    monkeypatch.setattr(_cli.options, "warn", (said := []).append)
    with warnings.catch_warnings(action="ignore"):
        assert run(*options) == run(*options, "--r-max", 15)
    assert "ends at 15" in said[0]


def test_elastic_by_the_names_of_the_nuclei(run):
    """The values are jitr's."""
    options = "--projectile p --target 56Fe --lab-energy 14 --angles 50,90 --format csv --tol 1e-6"
    text = run("elastic", *options.split())
    assert column(text, "lab_energy") == [14, 14] and "rutherford" in text
    close(column(text, "differential"), [95.0043, 16.0982], rtol=1e-4)
    close(column(text, "reaction"), 999.185, rtol=1e-4)
    no_spin = run(
        "elastic",
        *options.split(),
        *["--param", "vso1_0=0", "--param", "vso1_A=0", "--param", "wso1=0"],
    )
    close(column(no_spin, "analyzing_power"), 0, atol=1e-12)
