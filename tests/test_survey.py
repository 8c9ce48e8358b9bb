"""A seeded slice of the survey of identities, and the survey's own bookkeeping."""

import sys

import pytest

import jaxnumerov as jn
from experiments import identities, survey

QUICK = [
    ("radial-phases", "as-coupled", 0),
    ("radial-phases", "reused-grid", 85),
    ("radial-phases", "derivative", 85),
    ("radial-levels", "ends", 0),
    ("radial-levels", "derivative", 8),
    ("radial-length", "units", 0),
    ("radial-length", "grid-derivative", 52),
    ("radial-resonances", "zero", 1),
    ("radial-poles", "as-coupled", 0),
    ("radial-elastic", "ends", 0),
    ("line-levels", "shift", 0),
    ("line-masses", "units", 15),
    ("line-robin", "zero", 0),
    ("line-singular", "units", 0),
    ("line-transmission", "shift", 0),
    ("line-transmission", "reused-grid", 487),
    ("line-poles", "ends", 0),
    ("periodic-bands", "shift", 0),
    ("periodic-bands", "derivative", 0),
    ("coupled-s", "rotation", 0),
    ("coupled-levels", "rotation", 35),
    ("coupled-length", "zero", 0),
    ("coupled-poles", "units", 0),
    ("rotor-s", "rotation", 0),
    ("rotor-levels", "ends", 25),
    ("rotor-length", "units", 0),
    ("rotor-poles", "zero", 0),
]
COMPILED = [
    ("radial-phases", "jit", 0),
    ("line-levels", "jit", 0),
    ("line-transmission", "jit-derivative", 0),
    ("coupled-s", "derivative", 0),
]


def outcomes(*arguments, **options):
    return {verdict.outcome for verdict in identities.check(*arguments, **options).verdicts}


@pytest.mark.parametrize(
    ("kind", "identity", "seed"),
    [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in COMPILED)],
)
def test_identities(kind, identity, seed):
    """The time of a call depends on the machine, so that is left to the survey itself."""
    verdicts = identities.check(seed, kind, identity).verdicts
    judged = [verdict for verdict in verdicts if verdict.outcome != "slow"]
    assert judged and [verdict for verdict in judged if verdict.outcome != "right"] == []


def test_the_slice_reaches_every_kind_and_identity():
    assert {kind for kind, _, _ in QUICK} == set(identities.KINDS)
    assert {identity for _, identity, _ in QUICK + COMPILED} == set(identities.IDENTITIES)


def test_a_solver_that_depends_on_units_is_caught(monkeypatch):
    bands = jn.bands

    def biased(ring, n, phase, **options):
        return bands(ring, n, phase + 0.1 * (ring.period > 3.2 or ring.period < 3.1), **options)

    monkeypatch.setattr(jn, "bands", biased)
    assert "silent" in outcomes(0, "periodic-bands", "units")


def test_exceptions_and_endless_calls_are_counted(monkeypatch):
    def endless(*_, **__):
        while True:
            pass

    monkeypatch.setattr(jn, "bands", endless)
    assert outcomes(0, "periodic-bands", limit=0.1) == {"slow"}
    monkeypatch.setattr(jn, "bands", lambda *_, **__: 1 / 0)
    assert outcomes(0, "periodic-bands") == {"crashed"}


def test_one_problem_is_shown(monkeypatch, capsys):
    options = "--suite identities --kind line-robin --identity zero --problems 1 --show"
    monkeypatch.setattr(sys, "argv", ["survey", *options.split()])
    survey.main()
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("Model(", "Frame(zero=", "against:", "silent"))
